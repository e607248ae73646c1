"""The textbook formulas on the rows, which the library's numbers are held to."""
