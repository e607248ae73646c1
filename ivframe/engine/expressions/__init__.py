"""Checks the types in a user's expression, and translates it into polars or SQL."""
