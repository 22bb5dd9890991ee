"""From a table of samples to a calibrated recipe."""
