"""Work that hangs or crashes is ended."""

import os
import signal
import subprocess
import sys
import time

import pytest

from plantwide_services.process.apart import run_apart
from plantwide_services.runtime.errors import Unavailable

pytestmark = pytest.mark.anyio


def test_a_worker_stuck_in_compiled_code_is_ended():
    script = (
        "import ctypes; from plantwide_services.process import worker; worker.GRACE_S = 0\n"
        "with worker.ended_after(0.1): ctypes.PyDLL(None).sleep(600)"  # PyDLL keeps the GIL, as a solver may
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert done.returncode == signal.SIGALRM and 'File "<string>", line 2' in done.stderr


async def test_work_apart_gives_its_result_or_is_ended():
    assert await run_apart(lambda: b"x" * 200_000, 60, 60) == b"x" * 200_000
    for work in (lambda: time.sleep(600), lambda: os._exit(3)):
        with pytest.raises(Unavailable, match="crashed or ran out of time"):
            await run_apart(work, 0.01, 0.2)
