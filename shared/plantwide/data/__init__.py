"""Plant data from files as historians, loggers and spreadsheets write them. One reader serves every command."""

from typing import TYPE_CHECKING

from plantwide._lazy import loader as _loader
from plantwide.data.dataset import DataError, Dataset, ReadSettings, Series

if TYPE_CHECKING:
    from plantwide.data.reading import read_data
    from plantwide.data.writing import write_csv

__all__ = ["DataError", "Dataset", "ReadSettings", "Series", "read_data", "write_csv"]

_HOMES = {"read_data": "reading", "write_csv": "writing"}

__getattr__ = _loader(__name__, _HOMES)
