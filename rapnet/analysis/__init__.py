"""Reading runs and making many of them. Knows nothing of sockets."""
