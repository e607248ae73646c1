"""The groups of `by=`: their sums side by side, or each as a source of its own."""
