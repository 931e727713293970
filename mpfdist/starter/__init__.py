"""From a table to a first job that runs on it, which is what `mpfdist init` writes."""
