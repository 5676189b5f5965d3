"""What surrounds a numerical loop: progress, signals, resuming, and the result."""
