"""The second stage of reading, which chooses a table's rows, finds its layout, and reads its signals as numbers."""
