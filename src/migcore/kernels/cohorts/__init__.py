"""The kernels of `migcore.cohorts`."""
