"""The path of `plantwide.application.application` in release 0.1.0."""

from plantwide.application.application import Application, json_schema

__all__ = ["Application", "json_schema"]
