"""Utilities, demand and the two-stage optimum. Knows nothing of messages or files."""
