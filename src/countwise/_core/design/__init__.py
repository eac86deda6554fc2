"""Labels, replicates, formulas, tables of results, and what to do about unequal depth."""
