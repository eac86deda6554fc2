"""Which clusters a gap parts from one another, and which of the others the genes agree on."""
