"""What follows from any fit's coefficients: tests, predictions, margins and forecasts."""
