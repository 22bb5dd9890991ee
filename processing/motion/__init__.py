"""Parts that move: noticing it, undoing sway, and following a part that travels."""
