"""Data, comparisons and plugins that the tests share."""
