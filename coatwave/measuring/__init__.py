"""The one path from frames to a run: window, reference, sweep, recordings."""
