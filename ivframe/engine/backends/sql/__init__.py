"""Has a database compute the sums."""
