"""Processes on this and other hosts. Knows nothing of the mathematics."""
