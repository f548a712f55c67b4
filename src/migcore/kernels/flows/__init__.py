"""The kernels of `migcore.flows`."""
