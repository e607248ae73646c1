"""Computes the sums here, from batches of rows."""
