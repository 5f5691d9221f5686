"""The checkers that judge a run by its history. docs/logs.md lists them for users."""
