"""Runs the library's nmpc blocks on request."""

from plantwide_services.process.block_worker import run_blocks as run

__all__ = ["run"]
