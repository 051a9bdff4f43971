"""The path of `plantwide.application` in release 0.1.0, for the programs that import it. Nothing here uses it."""

from plantwide.application import *  # noqa: F403
