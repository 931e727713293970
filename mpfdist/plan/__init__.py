"""What a job comes to: its dates, parts and size, whether it can run, and what is left to do."""
