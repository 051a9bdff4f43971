"""Runs the library's regulator blocks on request."""

from plantwide_services.process.block_worker import run_blocks as run

__all__ = ["run"]
