"""Make a first job that runs on a table, which is what `mpfdist init` writes."""
