"""The shared core: validated counts, row blocks, special functions and random streams."""
