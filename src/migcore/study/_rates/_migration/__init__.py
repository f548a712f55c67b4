"""From tables of moves or transitions to annual rates of internal migration."""
