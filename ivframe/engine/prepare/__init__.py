"""Turns a source's columns into a model's terms, weights, keys and periods."""
