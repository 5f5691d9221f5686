"""Messages and state machines. Knows nothing of sockets, clocks, randomness or logging."""
