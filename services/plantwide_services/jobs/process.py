"""A job's own process: `python -m` runs it on a folder of inputs. Only this process loads the numerical library.

It ends with code 0 whether the job worked or not, and leaves the cause of a failure in error.json.
"""

import ctypes
import faulthandler
import json
import os
import signal
import sys
import traceback
from contextlib import suppress
from pathlib import Path

_PR_SET_PDEATHSIG = 1
_LONGEST_ERROR = 10_000


def give_way(parent: int, nice: int, time_limit_s: float) -> None:
    """Come after the control cycle for processor time and for memory, and never outlive the worker for long."""
    os.nice(nice)
    faulthandler.dump_traceback_later(time_limit_s + 10, exit=True)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        os.setsid()  # Linux may share the processor out by session first, and by niceness only within one
        for name, value in (("autogroup", nice), ("oom_score_adj", 1000)):
            with suppress(OSError):
                Path("/proc/self", name).write_text(str(value))
    if os.getppid() != parent:
        sys.exit(1)


def main(folder: Path) -> None:
    from plantwide.application import ApplicationError
    from plantwide.data import DataError
    from plantwide_services.jobs.kinds import KINDS
    from plantwide_services.jobs.task import Failure, Task

    reports, last = os.dup(1), 0
    os.dup2(2, 1)  # solvers print to standard output

    def progress(done: int, total: int) -> None:
        nonlocal last
        if (percent := min(100 * done // max(total, 1), 99)) > last:
            os.write(reports, bytes([last := percent]))

    task, cause = Task(folder, progress), ""
    try:
        KINDS[task.request["kind"]](task)
    except (ApplicationError, DataError, Failure) as error:
        cause = str(error)
    except Exception as error:
        traceback.print_exc()
        cause = f"the job failed with {type(error).__name__}; the log of the jobs service has the details"
    printable = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in cause[:_LONGEST_ERROR])
    (folder / "error.json").write_text(json.dumps(printable or None))


if __name__ == "__main__":
    give_way(int(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4]))
    main(Path(sys.argv[1]))
