"""Sideways heat flow at the edges of the light: shadows, colours, a small lit spot."""

from inversion.edges.finding import Edges, find_edges

__all__ = ["Edges", "find_edges"]
