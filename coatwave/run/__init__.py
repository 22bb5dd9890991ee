"""The typed run, and its netCDF form."""
