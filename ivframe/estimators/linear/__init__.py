"""The estimators of one linear equation."""
