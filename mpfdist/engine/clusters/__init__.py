"""Workers: starting them here or in a batch queue, joining a scheduler, and checking them before any work."""
