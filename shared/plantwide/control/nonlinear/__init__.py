"""Nonlinear MPC."""
