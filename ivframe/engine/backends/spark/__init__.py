"""Computes the sums on Spark's executors."""
