"""Runs a piece of work in a forked copy of this process, which has its solvers built and can be ended at no cost."""

import asyncio
import os
import signal
import socket
from collections.abc import Callable
from contextlib import suppress

from plantwide_services.runtime.errors import Unavailable


async def run_apart(work: Callable[[], bytes], due_s: float, timeout_s: float) -> bytes:
    """Once it is due the copy gives way to other work. The kernel ends it at its time limit, even if we have gone."""
    loop, (reading, writing), result = asyncio.get_running_loop(), socket.socketpair(), bytearray()
    with reading:
        with writing:
            if (pid := os.fork()) == 0:
                _be_the_copy(work, writing.fileno(), timeout_s)
        demotion = loop.call_later(due_s, os.setpriority, os.PRIO_PROCESS, pid, 19)
        try:
            reading.setblocking(False)
            while part := await loop.sock_recv(reading, 2**18):
                result += part
        finally:
            demotion.cancel()
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
    if len(result) < 8 or int.from_bytes(result[:8]) != len(result) - 8:
        raise Unavailable("the solver crashed or ran out of time")
    return bytes(result[8:])


def _be_the_copy(work: Callable[[], bytes], writing: int, timeout_s: float) -> None:
    try:
        signal.set_wakeup_fd(-1)
        for number in (signal.SIGALRM, signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_REAL, max(timeout_s, 0.001))
        os.closerange(3, writing)  # or Redis would go on sending requests to a worker that has died
        os.closerange(writing + 1, 2**16)
        result = work()
        with open(writing, "wb") as pipe:
            pipe.write(len(result).to_bytes(8) + result)
    finally:
        os._exit(0)
