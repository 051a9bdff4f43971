import pytest

from tests.services.jobs.client import Jobs
from tests.support.platform import Up


@pytest.fixture(scope="package")
def up(tmp_path_factory):
    """Jobs are barely niced here, or a busy machine would keep the tests waiting."""
    folder = tmp_path_factory.mktemp("jobs")
    with Up(folder, "wood-berry", job_nice=1, job_slots=1) as running:
        yield running
    assert "Traceback" not in running.output()


@pytest.fixture(scope="package")
def jobs(up):
    return Jobs(up.http)
