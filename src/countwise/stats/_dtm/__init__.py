"""The Dirichlet-tree multinomial: a Dirichlet-multinomial at every internal node of a tree."""
