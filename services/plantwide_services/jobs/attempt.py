"""One attempt at a job: gather its inputs, watch its process from outside, and store what it leaves."""

import json
import logging
import os
import select
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from plantwide_services.bus.streams import Bus
from plantwide_services.jobs.inputs import gather
from plantwide_services.runtime.errors import Refusal, Unavailable, first_line
from plantwide_services.runtime.settings import PREFIX
from plantwide_services.store import jobs
from plantwide_services.store.database import Database
from plantwide_services.store.files import Row

log = logging.getLogger(__name__)

REPORT_EVERY_S = 0.5


class Unwanted(Exception):
    """The job was cancelled or given to another worker, or this worker is stopping."""


class Attempts:
    def __init__(self, database: Database, bus: Bus, nice: int) -> None:
        self._database, self._now, self._nice = database, bus.now, nice
        self._running: set[int] = set()  # threads
        self.worker = bus.instance
        self.stopping = threading.Event()

    @property
    def running(self) -> int:
        return len(self._running)

    def run(self, job_id: int) -> None:
        """Safe to call twice for one job."""
        self._running.add(threading.get_ident())
        try:
            if not self.stopping.is_set() and (job := self._write(jobs.claim, job_id, self._now())):
                self._attempt(job)
        except Unavailable as error:  # the sweep finds the job again
            log.warning("a job was interrupted", extra={"job": job_id, "cause": error.detail})
        finally:
            self._running.discard(threading.get_ident())

    def _write(self, change: Callable[..., Any], *arguments: Any, **values: Any) -> Any:
        with self._database.transaction(writing=True) as connection:
            return change(connection, *arguments, **values)

    def _attempt(self, job: Row) -> None:
        log.info("a job has started", extra={"job": job["id"], "kind": job["kind"], "attempt": job["attempts"]})
        deadline, reported_at = time.monotonic() + job["time_limit_s"], time.monotonic()

        def go_on(progress: float = 0) -> None:
            nonlocal reported_at
            if self.stopping.is_set():
                raise Unwanted
            if time.monotonic() > deadline:
                raise Refusal(f"stopped at its time limit of {job['time_limit_s']:g} s")
            if time.monotonic() - reported_at >= REPORT_EVERY_S:
                with suppress(Unavailable):  # the work can go on while the database is away
                    if not self._write(jobs.report, job, progress=progress, seen_at=self._now()):
                        raise Unwanted
                reported_at = time.monotonic()

        try:
            with tempfile.TemporaryDirectory(prefix="plantwide-job-") as name:
                folder = Path(name)
                (folder / "out").mkdir()
                gather(self._database, job, folder, go_on)
                code = self._watch(job, folder, go_on)
                if code == 0:
                    error = json.loads((folder / "error.json").read_bytes())
                    self._write(jobs.conclude, job, error, sorted((folder / "out").iterdir()))
                else:
                    death = f"was ended by signal {-code}" if code < 0 else f"ended with code {code}"
                    self._write(jobs.give_back, job, f"its process {death}")
        except Unwanted:
            self._write(jobs.give_back, job, None)
        except Unavailable:
            raise
        except (Refusal, OSError) as error:
            self._write(jobs.conclude, job, first_line(error))

    def _watch(self, job: Row, folder: Path, go_on: Callable[[float], None]) -> int:
        """The process is given no setting of the services, and so no password. It writes a byte for its progress."""
        environment = {name: value for name, value in os.environ.items() if not name.startswith(PREFIX)}
        arguments = [str(value) for value in (folder, os.getpid(), self._nice, job["time_limit_s"])]
        command = [sys.executable, "-P", "-m", "plantwide_services.jobs.process", *arguments]
        progress = 0.0
        with subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as process:
            assert process.stdout is not None
            try:
                while process.poll() is None:
                    if select.select([process.stdout], [], [], 0.1)[0]:
                        news = os.read(process.stdout.fileno(), 4096)
                        progress = news[-1] / 100 if news else progress
                        time.sleep(0.02)
                    go_on(progress)
                return process.returncode
            finally:
                process.kill()
