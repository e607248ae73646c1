"""Maximum likelihood: Newton's method, and a folder for each model."""
