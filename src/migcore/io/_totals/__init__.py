"""Finding the rows that are sums of others, by arithmetic."""
