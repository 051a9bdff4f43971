"""Runs the library's estimator blocks on request."""

from plantwide_services.process.block_worker import run_blocks as run

__all__ = ["run"]
