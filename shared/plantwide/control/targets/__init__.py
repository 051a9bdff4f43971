"""The target layer: the best steady state that the plant can reach."""
