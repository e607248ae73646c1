"""Applies a fit to any rows."""
