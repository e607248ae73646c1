"""What a scan is asked for, how it is run, and how its rows are checked."""
