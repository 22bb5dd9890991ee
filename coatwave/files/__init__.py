"""What users type and what we store: recipes, rigs, runs and tables."""
