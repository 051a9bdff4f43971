"""Checks application files in a child process, which is replaced if it hangs or dies and ended when idle."""

import asyncio
import base64
import json
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from plantwide.application.resolution import pack, unpack
from plantwide_services.runtime.deployment import digest_of
from plantwide_services.runtime.errors import Invalid, fault, invalid

IDLE_S = 60


@dataclass(frozen=True)
class Checked:
    """A file that can be deployed."""

    source: bytes
    digest: str  # of the source alone
    name: str
    link: str
    services: list[str]
    tags: list[str]
    resolution: str | None = None  # JSON: the values that were chosen for a file of format 2

    @property
    def packed(self) -> bytes:
        return pack(self.source, self.resolution)

    @property
    def resolved_digest(self) -> str | None:
        return self.resolution and digest_of(self.packed)


class Checker:
    """For one caller at a time."""

    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._process: asyncio.subprocess.Process | None = None
        self._idle_since: float | None = None

    async def check(self, source: bytes, origin: str, scenario: str | None = None) -> Checked:
        """Of a new file. For format 2 it chooses the tuning."""
        return Checked(source, digest_of(source), **await self._run("inspect", source, origin, scenario))

    async def check_stored(self, packed: bytes, origin: str) -> Checked:
        """Of a version, on the values that were stored with it."""
        source = unpack(packed)[0]
        return Checked(source, digest_of(source), **await self._run("inspect_stored", packed, origin))

    async def review(self, packed: bytes) -> dict[str, Any]:
        """The margins and the settings. They take about as long as the check, and have a time limit of their own."""
        return await self._run("review", packed, "the margins")

    async def step_responses(
        self, source: bytes, controller: str, region: int, overrides: dict[str, Any]
    ) -> dict[str, Any]:
        return await self._run("responses", source, controller, region, overrides)

    async def _run(self, operation: str, source: bytes, origin: str, *arguments: Any) -> dict[str, Any]:
        self._idle_since = None
        try:
            async with asyncio.timeout(self._timeout_s):
                line = await self._ask(json.dumps([operation, base64.b64encode(source).decode(), origin, *arguments]))
            cause = "checking the file ended the checker; the registry's log has the details"
        except TimeoutError:
            line, cause = b"", f"the file was not built within {self._timeout_s:g} s (PLANTWIDE_BUILD_TIMEOUT_S)"
        finally:
            self._idle_since = time.monotonic()
        if not line.endswith(b"\n"):
            await self.close()
            raise invalid([fault(origin, cause)])
        found = json.loads(line)
        if "faults" in found:
            raise Invalid(found["detail"], found["faults"])
        return found

    async def _ask(self, question: str) -> bytes:
        if self._process is None or self._process.returncode is not None:
            command = [sys.executable, "-P", "-m", "plantwide_services.registry.inspection"]
            pipe = asyncio.subprocess.PIPE
            self._process = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, limit=2**26)
        assert self._process.stdin and self._process.stdout
        self._process.stdin.write(question.encode() + b"\n")
        return await self._process.stdout.readline()

    async def close_if_idle(self) -> None:
        if self._idle_since is not None and time.monotonic() - self._idle_since > IDLE_S:
            await self.close()

    async def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()
