"""What the commands do, callable without a terminal."""
