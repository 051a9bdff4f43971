"""Offline questions about an application: its whole check, analysis, optimisation and comparison."""
