"""The closed loop of a controller: its margins, and the quickest tuning that keeps them (docs/margins.md)."""
