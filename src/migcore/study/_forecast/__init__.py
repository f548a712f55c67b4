"""From counts and their history to the rates and paths of a forecast."""
