"""From files to a versioned archive, and from the archive to snapshots as of a date."""
