"""From rows of cells to keyed, checked numbers."""
