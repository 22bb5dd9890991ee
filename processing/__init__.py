"""From frames to phase."""
