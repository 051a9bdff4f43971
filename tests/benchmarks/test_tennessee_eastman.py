"""The tutorial on Tennessee Eastman: its commands as they stand, held to the benchmark's goals."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.docs import fenced_blocks
from tests.support.needs import ROOT


@pytest.mark.timeout(900)
def test_a_step_test_and_no_tuning_cut_the_cost_and_keep_the_product(tmp_path):
    for package in ("benchmarks", "tests"):
        (tmp_path / package).symlink_to(ROOT / package)
    variables = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "OPENBLAS_NUM_THREADS": "1"}
    script = "".join(fenced_blocks("docs/tutorial-tennessee-eastman.md", "bash"))
    done = subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=os.environ | variables, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()

    runs = json.loads((tmp_path / "te/run/summary.json").read_text())
    ours, alone = runs["Plantwide"], runs["PI alone"]
    assert (ours["shutdown"], alone["shutdown"]) == ("", "")
    assert alone["cost"] == pytest.approx(
        170.6, rel=0.1
    )  # Downs and Vogel's base case, which the upset raises a little
    assert ours["cost"] <= 0.75 * alone["cost"]
    assert ours["g_error"] <= 1.3 * alone["g_error"]
    assert ours["rate"] == pytest.approx(alone["rate"], rel=0.01)  # nothing is saved by making less
