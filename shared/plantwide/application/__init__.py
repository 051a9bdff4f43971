"""The application file: its schema, its loading and its checks."""

from plantwide.application.application import Application
from plantwide.application.document import MAX_FILE_BYTES
from plantwide.application.faults import ApplicationError, Fault
from plantwide.application.loading import example_names, parse_application, parse_packed, read_source

__all__ = [
    "MAX_FILE_BYTES",
    "Application",
    "ApplicationError",
    "Fault",
    "example_names",
    "parse_application",
    "parse_packed",
    "read_source",
]
