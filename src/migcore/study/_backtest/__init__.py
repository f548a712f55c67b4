"""From a folder and two years to league tables."""
