"""The kernels of `migcore.markov`."""
