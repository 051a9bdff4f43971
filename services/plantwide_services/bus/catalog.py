"""A process's cache of what it has built from application files, by content hash."""

import asyncio
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from plantwide.application import Application, parse_packed
from plantwide_services.bus.live import Live
from plantwide_services.runtime.errors import Unavailable

T = TypeVar("T")

KEEP_UNDEPLOYED_S = 600  # a version is built before it is deployed, and may be rolled back to soon after


class Catalog(Generic[T]):
    def __init__(self, live: Live, build: Callable[[Application], T]) -> None:
        self._live, self._build = live, build
        self._built: dict[str, T] = {}
        self._wanted_at: dict[str, float] = {}

    def __contains__(self, digest: str) -> bool:
        return digest in self._built

    async def get(self, digest: str, source: bytes | None = None) -> T:
        if digest not in self._built:
            source = source or await self._live.source(digest)
            if source is None:
                raise Unavailable("another version of the application has just been deployed")
            app = await asyncio.to_thread(parse_packed, source)  # a large file must not hold up others' cycles
            self._built[digest] = self._build(app)
        self._wanted_at[digest] = time.monotonic()
        return self._built[digest]

    async def prune(self) -> None:
        """Forget the versions that have been neither deployed nor used for a while."""
        deployed = {deployment.digest for deployment in await self._live.deployments()}
        for digest, wanted_at in list(self._wanted_at.items()):
            if digest not in deployed and wanted_at < time.monotonic() - KEEP_UNDEPLOYED_S:
                del self._built[digest], self._wanted_at[digest]
