"""Writing and reading the structured logs. Knows nothing of sockets."""
