"""The third stage of reading, which parses a table's times and puts them on a grid."""
