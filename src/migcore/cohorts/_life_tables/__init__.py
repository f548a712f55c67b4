"""The multiregional life table, and its stable population."""
