"""The run folder: its layout, schemas, lock and totals, and `Run`. No other package knows a path in it."""
