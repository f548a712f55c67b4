"""The machine: threads, memory, files and the console."""
