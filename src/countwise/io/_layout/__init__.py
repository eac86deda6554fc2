"""What the cells of a table or a sample sheet mean: the header, the names, the annotations and the counts."""
