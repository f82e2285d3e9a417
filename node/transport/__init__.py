"""ZeroMQ: addresses, keys, sockets and pacing."""
