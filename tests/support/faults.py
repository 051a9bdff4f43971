"""Kills and pauses the parts of a running site, with the simulated plants' own logs of writes as the judge."""

import itertools
import json
import random
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import psutil
import psycopg

from plantwide.application import parse_application, read_source
from plantwide_services.bus.streams import queue_key
from plantwide_services.runtime.names import ServiceName
from plantwide_services.store.history import unpack_record
from tests.services.plants import BLENDER, variant
from tests.support.platform import App, ok, still_running
from tests.support.servers import wait_until
from tests.support.site import Site

PARTS = [*map(str, ServiceName), "redis", "postgres"]
PAST_A_LEASE_S = 2.6
REAL_TIME_S = 0.5

_TIGHT = BLENDER.replace("high: 6, max_move: 0.5", "high: 2.5, max_move: 0.1") + "max_failed_cycles: 1000\n"
_LOAD = {
    "in-real-time": ("{type: simulator}", _TIGHT.replace("sample_time: 5", f"sample_time: {REAL_TIME_S}")),
    "sped-up": ("{speed: 12}", _TIGHT),
}


def records_of(site: Site, app: App) -> dict[int, dict]:
    wait_until(lambda: app.get("/history", limit=1)["complete"], "the historian")
    query = "SELECT cycle, record FROM cycles JOIN applications ON id = application_id WHERE name = %s ORDER BY 1"
    with psycopg.connect(site.settings["database_url"]) as database:
        return {cycle: unpack_record(packed) for cycle, packed in database.execute(query, [app.name])}


def await_a_good_cycle(app: App):
    for _ in range(60):
        state = app.get()
        if state["mode"] == "control" and not any(part["failed"] for part in state["controllers"].values()):
            return
        app.run_on(1)
    raise AssertionError(f"{app.name} has not recovered: {state['reason']}")


def cycles_lost(records: dict[int, dict], first: int, last: int) -> int:
    """Those that were skipped, and those in which a controller had no new plan."""
    return sum(n not in records or records[n]["failed"] for n in range(first, last + 1))


class Judge:
    def __init__(self, site: Site, app: App, source: str):
        self._site, self.app, self._mvs = site, app, parse_application(source).mvs
        self._key, self._read = site.keys(app.name).writes, b"0"
        self.writes: list[dict] = []

    def collect(self):
        """The plant keeps only its latest thousand writes."""
        for entry, fields in self._site.redis.xrange(self._key, b"(" + self._read):
            self._read = entry
            self.writes.append(json.loads(fields[b"write"]))

    def offences(self) -> list[str]:
        self.collect()
        records = records_of(self._site, self.app)
        return list(offences(self.writes, records, self._mvs))


def offences(writes: list[dict], records: dict[int, dict], mvs: dict) -> Iterator[str]:
    standing = {name: mv.nominal for name, mv in mvs.items()}
    for before, write in itertools.pairwise([{"cycle": -1, "epoch": 0}, *writes]):
        cycle, record = write["cycle"], records.get(write["cycle"])
        if cycle <= before["cycle"]:
            yield f"cycle {cycle}: written twice, or out of order"
        if write["epoch"] < max(before["epoch"], record["epoch"] if record else 0):
            yield f"cycle {cycle}: written from an old epoch"
        if record is None or record["moves"] != write["moves"]:
            yield f"cycle {cycle}: no record has these moves"
        for name, value in write["moves"].items():
            mv = mvs[name]
            if not mv.low <= value <= mv.high or abs(value - standing[name]) > mv.max_move + 1e-12:
                yield f"cycle {cycle}: {name} is outside its limits"
        standing |= write["moves"]


@dataclass(frozen=True)
class Fault:
    part: str
    kind: str  # kill or pause
    first: int  # the cycles of the real-time plant from the fault until all was well again
    last: int


def schedule(seed: int) -> Iterator[tuple[str, str]]:
    """Each part once in every round, and both killed and paused in every two rounds."""
    chance = random.Random(seed)
    while True:
        kinds = {part: chance.sample(["kill", "pause"], 2) for part in PARTS}
        for turn in range(2):
            yield from ((part, kinds[part][turn]) for part in chance.sample(PARTS, len(PARTS)))


class Ordeal:
    """Two plants in control, whose setpoints keep an MV at its limit or moving as fast as it may."""

    def __init__(self, site: Site, seed: int):
        self._site, self._chance, self._schedule = site, random.Random(seed), schedule(seed)
        sources = {name: variant(name, link, source) for name, (link, source) in _LOAD.items()}
        self.judges = [Judge(site, site.deploy(name, source), source) for name, source in sources.items()]
        self.apps = [judge.app for judge in self.judges]
        for app in self.apps:
            app.mode("control")
            app.run_on(1)

    def strike(self, longest_pause_s: float) -> Fault:
        site, (part, kind), clock = self._site, next(self._schedule), self.apps[0]
        for app in self.apps:
            app.change("temperature", setpoint=self._chance.choice([42, 49]))
        first = clock.get()["cycle"]
        time.sleep(self._chance.uniform(0, REAL_TIME_S))
        pause_s = self._chance.uniform(0.3, longest_pause_s)
        if kind == "pause":
            _pause(self._processes(part), max(pause_s, PAST_A_LEASE_S) if part == "coordinator" else pause_s)
        elif part in ("redis", "postgres"):
            server = site.redis_server if part == "redis" else site.postgres
            server.crash()
            time.sleep(pause_s)
            server.start()
        else:
            (victim,) = self._processes(part)
            victim.kill()
            wait_until(lambda: not still_running([victim]))
            site.revive()
            wait_until(lambda: site.instances(part), f"a new {part}")
        wait_until(site.is_ready, "the platform")
        for judge in self.judges:
            judge.app.run_on(1)
            await_a_good_cycle(judge.app)
            judge.collect()
        return Fault(part, kind, first, clock.get()["cycle"])

    def _processes(self, part: str) -> list[psutil.Process]:
        site = self._site
        if part == "postgres":
            return site.postgres.processes()
        if part == "redis":
            return [psutil.Process(site.redis_server.process.pid)]
        if part == "coordinator":
            return [site.coordinator_of(self.apps[0].name)]
        return [self._chance.choice(list(wait_until(lambda: site.instances(part)).values()))]


def _pause(processes: list[psutil.Process], seconds: float):
    try:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.suspend()
        time.sleep(seconds)
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.resume()


def kill_with_a_request_in_hand(site: Site, service: str):
    """The worst moment. A stopped worker is still sent the request that it was waiting for."""
    name, worker = next(iter(site.instances(service).items()))

    def caught() -> bool:
        worker.suspend()
        for _ in range(50):
            if site.redis.xpending_range(queue_key(service), service, "-", "+", 1, name):
                return True
            time.sleep(0.01)
        worker.resume()
        return False

    wait_until(caught, f"a request to {name}")
    worker.kill()


def reactor_in_real_time(site: Site) -> App:
    """The open-loop unstable reactor at a 1 s cycle."""
    source = read_source("reactor-column")[0].decode().replace("sample_time: 10 s", "sample_time: 1 s")
    app = site.deploy("reactor", variant("reactor", "{type: simulator}", source))
    app.mode("control")
    app.run_on(1)
    return app


_JACKET = itertools.cycle([48000, 50000])


def cost_of_killing(site: Site, app: App, service: str) -> tuple[int, float]:
    """The cycles lost, and how far the reactor got from its setpoint, in K, when its jacket has just changed."""
    first = app.get()["cycle"]
    ok(app.send("PATCH", "/simulator", json={"set": {"UA": next(_JACKET)}}))
    if service == "coordinator":
        site.coordinator_of(app.name).kill()
    else:
        kill_with_a_request_in_hand(site, service)
    app.run_on(2)
    await_a_good_cycle(app)
    records = records_of(site, app)
    last = max(records)
    assert records[last]["mode"] == "control"
    worst_k = max(abs(records[n]["readings"]["T"] - 350) for n in records if n >= first)
    return cycles_lost(records, first, last), worst_k
