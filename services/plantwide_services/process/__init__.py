"""A service's life: its start, its heartbeat and its stop, and the workers that serve requests."""
