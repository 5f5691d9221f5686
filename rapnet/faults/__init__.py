"""Whether and how a given message is hit. Knows nothing of sockets."""
