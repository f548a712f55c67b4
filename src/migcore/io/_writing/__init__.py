"""Writing files that other tools read."""
