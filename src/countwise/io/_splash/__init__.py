"""SPLASH's counts of sample, anchor and target: read them, screen them bin by bin, and describe anchors."""
