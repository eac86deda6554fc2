"""The residual families that stand beside the Dirichlet-multinomial's."""
