"""Two-group tests of every feature on the Dirichlet-multinomial score."""
