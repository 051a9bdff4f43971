import pytest

from tests.support.platform import PLANTWIDE, Up, run


@pytest.fixture(scope="package")
def folder(tmp_path_factory):
    """The administrator's."""
    folder = tmp_path_factory.mktemp("opcua")
    (folder / "endpoints.yaml").write_text("[]")
    run(PLANTWIDE, "opcua-certificate", folder / "plantwide")
    return folder


@pytest.fixture(scope="package")
def up(tmp_path_factory, folder):
    with Up(tmp_path_factory.mktemp("linked"), "wood-berry", opcua_folder=folder, job_nice=0) as running:
        yield running
    assert "Traceback" not in running.output()
    assert "the tests' password" not in running.output()
