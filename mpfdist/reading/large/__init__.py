"""A Parquet table that is too large to hold, read a range of series at a time."""
