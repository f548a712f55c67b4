"""What the other kernels share."""
