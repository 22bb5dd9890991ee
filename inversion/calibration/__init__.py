"""Thermal properties from samples of known thickness."""
