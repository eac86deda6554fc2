"""Find the files that a path stands for, and unpack them. Nothing here looks at what their text says."""
