"""People's CSV and xlsx files."""
