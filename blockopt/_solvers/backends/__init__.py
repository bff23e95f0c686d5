"""One module a solver. Each is a `Backend`."""
