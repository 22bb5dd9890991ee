"""What any of our pages needs: a guarded server, pictures of maps, and scripts in `static`."""
