"""The first stage of reading, which turns files and frames into tables of cells."""
