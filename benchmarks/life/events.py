"""What can happen to a plant. Each event also arranges its own end, which does not count as another."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from benchmarks.life.application import MAX_GAP_MIN, OTHER_UNIT, draw_mv_limits
from benchmarks.life.plant import NOMINAL_INPUT, NOMINAL_OUTPUT, Flaws
from benchmarks.life.site import Site

Event = Callable[[Site], None]
T = TypeVar("T")


def _one_of(site: Site, choices: Sequence[T]) -> T:
    return choices[int(site.rng.integers(len(choices)))]


def _any_valve(site: Site) -> int:
    return int(site.rng.integers(len(site.plant.valves)))


def _signed(site: Site, least: float, most: float) -> float:
    return site.rng.uniform(least, most) * _one_of(site, (-1, 1))


def _for_a_while(site: Site, part: object, fault: str, fewest: int, most: int) -> None:
    if not getattr(part, fault):
        setattr(part, fault, True)
        site.after(fewest, most, lambda: setattr(part, fault, False))


def wild_reading(site: Site) -> None:
    valve = _one_of(site, site.plant.valves)
    valve.wild = _one_of(site, (0.0, 100.0, site.rng.uniform(30, 70), valve.position + _signed(site, 1, 4)))
    site.after(1, 2, lambda: setattr(valve, "wild", None))


def spoilt_read_back(site: Site) -> None:
    """It gets up to two flaws in place of those that it had."""
    rng = site.rng
    sizes = {
        "offset": _signed(site, 0.05, 0.3),
        "noise": rng.uniform(0.02, 0.1),
        "quantum": _one_of(site, (0.1, 0.25, 0.5)),
        "lag": rng.uniform(0.5, 3),
        "late": int(rng.integers(1, 4)),
    }
    chosen = rng.permutation(list(sizes))[: rng.integers(3)]
    _one_of(site, site.plant.valves).flaws = replace(Flaws(), **{flaw: sizes[flaw] for flaw in chosen})  # type: ignore[arg-type]


def missing_read_back(site: Site) -> None:
    _for_a_while(site, _one_of(site, site.plant.valves), "unread", 1, 6)


def stuck_valve(site: Site) -> None:
    _for_a_while(site, _one_of(site, site.plant.valves), "stuck", 5, 60)


def move_by_hand(site: Site, j: int, position: float) -> None:
    site.plant.valves[j].position, site.notes[j].displaced = position, "hand"
    if site.notes[j].trip == "unseen":
        site.notes[j].trip = ""


def hand_move(site: Site) -> None:
    j = _any_valve(site)
    mv, size = site.app.mvs[j], _one_of(site, (_signed(site, 0.2, 2), _signed(site, 2, 10)))
    move_by_hand(site, j, min(max(site.plant.valves[j].position + size, mv.meant("low")), mv.meant("high")))


def trip(site: Site) -> None:
    """Only of a valve that was being written inside its limits, since any other is not the controller's to lose."""
    j = _any_valve(site)
    last = site.log.scans[-1].valves[j]
    move_by_hand(site, j, _one_of(site, (0.0, 0.0, 100.0)))
    if last.write is not None and last.low <= last.write <= last.high:
        site.notes[j].trip = site.notes[j].trip or "unseen"


def return_to_service(site: Site, j: int | None = None) -> None:
    """The operator mostly brings a valve back inside its limits first, and else leaves that to the controller."""
    j = _any_valve(site) if j is None else j
    mv = site.app.mvs[j]
    if not mv.filed["low"] <= site.plant.valves[j].position <= mv.filed["high"] and site.rng.random() < 0.8:
        move_by_hand(site, j, NOMINAL_INPUT + site.rng.uniform(-3, 3))
    site.switch(mv, on=True)


def missing_sensor(site: Site) -> None:
    _for_a_while(site, _one_of(site, [*site.plant.sensors, site.plant.feed_sensor]), "missing", 1, 14)


def frozen_sensor(site: Site) -> None:
    _for_a_while(site, _one_of(site, site.plant.sensors), "frozen", 5, _one_of(site, (15, 15, 90)))


def feed_change(site: Site) -> None:
    site.plant.feed = NOMINAL_INPUT + site.rng.uniform(-8, 8)


def pause(site: Site) -> None:
    site.pause(_one_of(site, (int(site.rng.integers(1, 6)), int(site.rng.integers(1, 6)), MAX_GAP_MIN + 5)))
    site.scan()


def retry(site: Site) -> None:
    meanwhile = _one_of(site, (None, None, switch_off, mv_limits, mode_change, setpoint))
    site.scan(before_retry=lambda: meanwhile and meanwhile(site))


def stale_id(site: Site) -> None:
    """As from a program that has restarted its count."""
    site.scan()
    if older := site.requests[:-1]:
        answer = site.caller.repeat(site.requests[-1] | {"id": _one_of(site, older)["id"]})
        site.log.repeats.append((len(site.log.scans) - 1, answer is None))


def switch_off(site: Site) -> None:
    tag = _one_of(site, [*site.app.mvs, *site.app.mvs, *site.app.cvs, site.app.controller])
    site.switch(tag, on=False)
    site.after(1, 12, lambda: site.switch(tag, on=True))


def mv_limits(site: Site) -> None:
    mv, rng = _one_of(site, site.app.mvs), site.rng
    limits = {
        "low": rng.uniform(mv.filed["low"], 48),
        "high": rng.uniform(52, mv.filed["high"]),
        "max_move": mv.filed["max_move"] * _one_of(site, (0.5, 1)),
    }
    key = _one_of(site, list(limits))
    site.enter(mv, **{key: limits[key]})


def setpoint(site: Site) -> None:
    site.enter(_one_of(site, site.app.cvs), setpoint=NOMINAL_OUTPUT + site.rng.uniform(-6, 6))


def mode_change(site: Site) -> None:
    site.ask_for(_one_of(site, ("standby", "advisory")))


def deploy_description(site: Site) -> None:
    site.deploy()


def deploy_limits(site: Site) -> None:
    _one_of(site, site.app.mvs).refile(draw_mv_limits(site.rng))
    site.deploy()


def deploy_sample_time(site: Site) -> None:
    site.app.sample_time = 3 - site.app.sample_time
    site.deploy()


def deploy_unit(site: Site) -> None:
    tag = _one_of(site, [*site.app.mvs, *site.app.cvs])
    tag.unit = OTHER_UNIT[tag.unit]
    site.deploy()


def deploy_rename(site: Site) -> None:
    tag = _one_of(site, [*site.app.mvs, *site.app.cvs, site.app.dv, site.app.controller])
    tag.name = f"{tag.name.split('_')[0]}_{site.app.revision}"
    site.deploy()


WEIGHTS: dict[Event, float] = {
    wild_reading: 6,
    spoilt_read_back: 14,
    missing_read_back: 3,
    stuck_valve: 3,
    hand_move: 7,
    trip: 2,
    return_to_service: 2,
    missing_sensor: 4,
    frozen_sensor: 2,
    feed_change: 6,
    pause: 4,
    retry: 9,
    stale_id: 5,
    switch_off: 5,
    mv_limits: 8,
    setpoint: 10,
    mode_change: 2,
    deploy_description: 1,
    deploy_limits: 1,
    deploy_sample_time: 1,
    deploy_unit: 1,
    deploy_rename: 1.5,
}
