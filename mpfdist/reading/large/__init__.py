"""Read a Parquet table that is too large to hold, a range of series at a time."""
