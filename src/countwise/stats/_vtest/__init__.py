"""The V test of sample exchangeability and feature independence (Aw, Spence and Song)."""
