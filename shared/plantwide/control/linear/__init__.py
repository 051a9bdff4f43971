"""The linear regulator."""
