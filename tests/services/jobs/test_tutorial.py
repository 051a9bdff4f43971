"""The step-test tutorial to its end, where the identified model controls the column through the services."""

import shlex

import pytest

from tests.support.docs import fenced_blocks
from tests.support.platform import Up, plantwide

PAGE = "docs/tutorial-step-test.md"


def test_the_identified_model_controls_the_column_without_offset(tmp_path):
    for line in "".join(fenced_blocks(PAGE, "bash")).replace("\\\n", "").splitlines():
        done = plantwide(*shlex.split(line)[1:], cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    with Up(tmp_path, *shlex.split(fenced_blocks(PAGE, "console")[0])[2:]) as up:
        column = up.app("wood-berry")
        column.reach(330)
        found = column.get()
    assert found["mode"] == "control"
    assert [found["variables"][cv]["value"] for cv in ("top", "bottom")] == pytest.approx([96.75, 0.5], abs=0.01)
