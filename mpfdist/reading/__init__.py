"""Read a user's files into a checked archive. `reader.read_archive` shows the stages, in order."""
