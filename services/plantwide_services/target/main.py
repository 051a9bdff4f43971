"""Runs the library's target blocks on request."""

from plantwide_services.process.block_worker import run_blocks as run

__all__ = ["run"]
