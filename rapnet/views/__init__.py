"""Views of one logged run."""
