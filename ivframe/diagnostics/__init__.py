"""Tests of a fitted model, one family to a file. They work from sums, as the estimators do."""
