"""Answers from the sums in a moment table."""
