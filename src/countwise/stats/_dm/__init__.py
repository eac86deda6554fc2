"""The flat Dirichlet-multinomial model: its summaries, its fit and its transforms."""
