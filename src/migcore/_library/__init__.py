"""The C library: its header, the entry points that lead from it to the kernels, and how it is built."""
