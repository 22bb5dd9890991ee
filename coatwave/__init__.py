"""Coating thickness maps from modulated light and an infrared camera."""
