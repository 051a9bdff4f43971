"""Redis: requests and replies between services, and the live state that cycles run on."""
