"""One plant's life: events at random, and then a rest."""

import math
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import httpx
import numpy as np

from benchmarks.life import events
from benchmarks.life.judge import judge, travel
from benchmarks.life.log import Log
from benchmarks.life.plant import NOMINAL_INPUT, Flaws
from benchmarks.life.site import Site
from benchmarks.life.verdict import Breach, Verdict

SCANS_BETWEEN_EVENTS = 1.5  # on average
QUIET_SPELL_SCANS, QUIET_SPELL_CHANCE = 45, 0.015  # slow alarms need time in which nothing else happens
ATTENTION = 0.3  # the chance in each scan that the operator sees to what is out of control
CALM_SCANS, CALM_TRAVEL, MOST_SETTLING_SCANS = 30, 0.15, 400
REST_SCANS = 40
SIDE_BY_SIDE = 5


@dataclass(frozen=True)
class Life:
    seed: int
    log: Log
    events: Counter[str]
    verdict: Verdict

    def story_of(self, breach: Breach, scans: int = 8) -> str:
        """A breach, with the scans that led up to it."""
        lines = [f"Seed {self.seed}, scan {breach.scan}, {breach.subject}: {breach.rule}: {breach.detail}"]
        names = [valve.name for valve in self.log.scans[breach.scan].valves]
        for scan in self.log.scans[max(breach.scan - scans, 0) : breach.scan + 1]:
            part = scan.valves[names.index(breach.subject)] if breach.subject in names else scan.alarms
            lines.append(f"  cycle {scan.cycle}, {scan.mode}, after {scan.events}: {part} {scan.reason}")
        return "\n".join(lines)


def live_side_by_side(http: httpx.Client, plans: list[tuple[int, int, bool]]) -> list[Life]:
    """Each plan is the arguments of one life. A life depends on its seed alone, and not on the others."""
    with ThreadPoolExecutor(SIDE_BY_SIDE) as threads:
        return list(threads.map(lambda plan: live(http, *plan), plans))


def live(http: httpx.Client, seed: int, n_events: int, states_time: bool = True) -> Life:
    """Release 0.1.0 takes no `time` and no `max_gap`, so it needs `states_time=False`."""
    site, drawn = Site(http, seed, states_time), Counter[str]()
    kinds, weights = list(events.WEIGHTS), np.array(list(events.WEIGHTS.values()))
    site.ask_for("control")
    site.scan()
    for _ in range(n_events):
        event = kinds[site.rng.choice(len(kinds), p=weights / weights.sum())]
        drawn[event.__name__] += 1
        site.happened.append(event.__name__)
        event(site)
        is_quiet = site.rng.random() < QUIET_SPELL_CHANCE
        _run(site, QUIET_SPELL_SCANS if is_quiet else int(site.rng.poisson(SCANS_BETWEEN_EVENTS)))
    _rest(site)
    site.log.stored = site.caller.stored_alarms()
    site.caller.remove()
    return Life(seed, site.log, drawn, judge(site.log))


def _run(site: Site, scans: int) -> None:
    for _ in range(scans):
        site.scan()
        site.do_pending(until=len(site.log.scans))
        if site.rng.random() < ATTENTION:
            _see_to_the_plant(site)


def _see_to_the_plant(site: Site) -> None:
    """The operator asks for control again, and returns the MVs that have long gone unwritten."""
    if site.log.scans[-1].mode != "control":
        site.ask_for("control")
        return
    for j, notes in enumerate(site.notes):
        if notes.unwritten_scans > 12 or (notes.unwritten_scans > 6 and site.app.mvs[j].on):
            events.return_to_service(site, j)


def _rest(site: Site) -> None:
    """Everything is mended and left to settle. Then each read-back gets an offset or noise, and nothing should move."""
    site.do_pending(until=math.inf)
    for j, valve in enumerate(site.plant.valves):
        valve.flaws = Flaws()
        if not site.app.mvs[j].filed["low"] <= valve.position <= site.app.mvs[j].filed["high"]:
            events.move_by_hand(site, j, NOMINAL_INPUT)
    _run(site, CALM_SCANS)
    site.log.settled = _settle(site)
    for valve in site.plant.valves:
        valve.flaws = Flaws(offset=site.rng.choice([-0.2, 0.2])) if site.rng.random() < 0.7 else Flaws(noise=0.1)
    site.at_rest = site.log.settled
    _run(site, REST_SCANS)


def _settle(site: Site) -> bool:
    for _ in range(MOST_SETTLING_SCANS):
        latest = site.log.scans[-CALM_SCANS:]
        is_written = all(valve.write is not None for scan in latest for valve in scan.valves)
        paths = [[scan.valves[j].position for scan in latest] for j in range(len(site.plant.valves))]
        if is_written and max(map(travel, paths)) <= CALM_TRAVEL:
            return True
        _run(site, 1)
    return False
