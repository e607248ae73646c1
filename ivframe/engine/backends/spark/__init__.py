"""What the engine does differently when the rows lie on Spark's executors."""
