"""Seeded lives of small plants, run over REST and judged from the plants' own logs. It imports none of the product."""
