"""Live measuring: a page for the operator, and results for the line."""

from coatwave.monitoring.assembly import monitor

__all__ = ["monitor"]
