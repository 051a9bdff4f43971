import pytest
from typer.testing import CliRunner

from plantwide.data import ReadSettings, read_data
from plantwide_services.cli.main import app


@pytest.fixture
def read(tmp_path):
    """Reads text, or bytes, as a data file."""

    def read_text(content, **settings):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(path, ReadSettings(**settings))

    return read_text


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs `plantwide` in this process, in an empty folder. An exception that would be a traceback is raised."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
