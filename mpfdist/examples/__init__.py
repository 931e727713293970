"""The made-up data of the demo and the tutorials. Each example is some files, by their paths within a folder."""
