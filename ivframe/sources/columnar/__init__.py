"""Many Parquet or Arrow IPC files as one table."""
