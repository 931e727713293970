"""The time grid, the versioned archive, and its snapshots as of a date."""
