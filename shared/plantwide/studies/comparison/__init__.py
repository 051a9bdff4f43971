"""Several applications on one scenario."""
