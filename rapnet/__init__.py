"""rapnet."""
