"""One simulated bench, and instruments that speak the real protocols."""
