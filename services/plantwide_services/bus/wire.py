"""A lean connection to Redis, for the commands of every cycle. The others go through redis-py.

redis-py's asynchronous client spends more on a command than a small controller does on its solve. Here hiredis packs
and parses, callers share the connection without waiting for each other, and replies come back as Redis gives them.
"""

import asyncio
import hashlib
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import hiredis
from redis import exceptions
from redis.asyncio.connection import DefaultParser

PATIENCE_S = 5

Command = tuple[Any, ...]  # of text, bytes and numbers


@dataclass
class _Sent:
    count: int
    future: asyncio.Future[list[Any]]
    timer: Any = None
    replies: list[Any] = field(default_factory=list)


class _Channel(asyncio.Protocol):
    def __init__(self) -> None:
        self._reader = hiredis.Reader(protocolError=exceptions.InvalidResponse, replyError=DefaultParser.parse_error)
        self._loop, self._sent = asyncio.get_running_loop(), deque[_Sent]()
        self.open = False

    def connection_made(self, transport: Any) -> None:
        self._transport, self.open = transport, True

    def connection_lost(self, error: Exception | None) -> None:
        self.end(exceptions.ConnectionError(f"the connection to Redis was lost{f': {error}' if error else ''}"))

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        while self._sent and (reply := self._reader.gets()) is not False:
            sent = self._sent[0]
            sent.replies.append(reply)
            if len(sent.replies) == sent.count:
                self._sent.popleft().timer.cancel()
                if not sent.future.done():
                    sent.future.set_result(sent.replies)

    async def ask(self, commands: Sequence[Command]) -> list[Any]:
        if not commands:
            return []
        if not self.open:
            raise exceptions.ConnectionError("the connection to Redis was lost")
        self._transport.write(b"".join(map(hiredis.pack_command, commands)))
        sent = _Sent(len(commands), self._loop.create_future())
        sent.timer = self._loop.call_later(PATIENCE_S, self._overdue, sent)
        self._sent.append(sent)
        replies = await sent.future
        for reply in replies:
            if isinstance(reply, exceptions.RedisError):
                raise reply
        return replies

    def _overdue(self, sent: _Sent) -> None:
        """It may be this process that was held up, so what has arrived is read before Redis is blamed."""
        silence = exceptions.TimeoutError(f"Redis did not answer within {PATIENCE_S} s")
        sent.timer = self._loop.call_later(0.1, self.end, silence)

    def end(self, cause: Exception) -> None:
        self.open = False
        self._transport.abort()
        while self._sent:
            sent = self._sent.popleft()
            sent.timer.cancel()
            if not sent.future.done():
                sent.future.set_exception(cause)


class Wire:
    """Connects when it is first used, and again after a loss. It never repeats a command by itself.

    A blocking read holds up whatever is sent behind it, so it needs a Wire of its own.
    """

    def __init__(self, redis: Any) -> None:
        """It goes where this redis-py client does."""
        self._pool = redis.connection_pool
        self._channel: _Channel | None = None
        self._connecting = asyncio.Lock()
        self._failure: exceptions.RedisError | None = None

    async def run(self, *commands: Command) -> list[Any]:
        """Their replies. They are sent together, but are no transaction."""
        channel = self._channel if self._channel and self._channel.open else await self._connect()
        return await channel.ask(commands)

    async def script(self, lua: str, keys: Sequence[str], arguments: Sequence[Any]) -> Any:
        rest: Command = (len(keys), *keys, *arguments)
        digest = hashlib.sha1(lua.encode(), usedforsecurity=False).hexdigest()
        try:
            return (await self.run(("EVALSHA", digest, *rest)))[0]
        except exceptions.NoScriptError:
            return (await self.run(("EVAL", lua, *rest)))[0]

    def close(self) -> None:
        if self._channel:
            self._channel.connection_lost(None)

    async def _connect(self) -> _Channel:
        """Callers that waited for one attempt share its outcome."""
        known = self._failure
        async with self._connecting:
            if self._failure and self._failure is not known:
                raise self._failure
            if not (self._channel and self._channel.open):
                try:
                    self._channel = await self._opened()
                except exceptions.RedisError as error:
                    self._failure = error
                    raise
            return self._channel

    async def _opened(self) -> _Channel:
        to, loop = self._pool.make_connection(), asyncio.get_running_loop()
        try:
            async with asyncio.timeout(PATIENCE_S):
                if hasattr(to, "path"):
                    _, channel = await loop.create_unix_connection(_Channel, to.path)
                else:
                    tls = to.ssl_context.get() if hasattr(to, "ssl_context") else None
                    _, channel = await loop.create_connection(_Channel, to.host, to.port, ssl=tls)
        except OSError as error:
            raise exceptions.ConnectionError(f"cannot connect to Redis: {str(error) or 'no answer'}") from error
        greeting: list[Command] = [("SELECT", to.db)] if to.db else []
        if to.username or to.password:
            greeting.insert(0, ("AUTH", to.username or "default", to.password or ""))
        try:
            await channel.ask([*greeting, ("PING",)])
        except BaseException:
            channel.connection_lost(None)
            raise
        return channel
