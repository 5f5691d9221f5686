"""The real thing: stations joined by ZeroMQ sockets."""
