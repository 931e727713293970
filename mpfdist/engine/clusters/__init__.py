"""Start workers here or in a batch queue, or join a scheduler, and check the workers before any work."""
