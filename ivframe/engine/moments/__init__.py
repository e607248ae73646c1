"""Moment tables: sums that are taken once, and then answer a fit's scans in place of the rows."""
