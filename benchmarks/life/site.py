"""A plant, its application and its people, who scan it, change its settings and keep its log."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import httpx
import numpy as np

from benchmarks.life.application import MAX_GAP_MIN, Application, Tag
from benchmarks.life.caller import Caller
from benchmarks.life.log import Log, Scan, SensorEntry, ValveEntry
from benchmarks.life.losses import DROP_TO_STANDBY, Losses
from benchmarks.life.plant import Plant, draw_model, draw_truth

PLAINLY_OUTSIDE = 10.0  # per cent of travel beyond a limit, at which a read-back leaves no doubt of a trip


@dataclass
class ValveNotes:
    """What the plant knows of a valve beyond its position."""

    displaced: str = "start"
    trip: str = ""  # "unseen" until its read-back has plainly shown it under control, and then "shown"
    unwritten_scans: int = 0
    returns: int = 0


class Site:
    def __init__(self, http: httpx.Client, seed: int, states_time: bool) -> None:
        self.rng, self._noise = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])
        model = draw_model(self.rng, n_mv=int(self.rng.integers(2, 4)), n_cv=int(self.rng.integers(1, 3)))
        self.plant = Plant(self.rng, draw_truth(self.rng, model))
        self.app = Application(f"life-{seed}", model, self.rng, states_time)
        self.caller = Caller(http, self.app.name)
        self.log = Log(has_frozen_after=self.app.has_frozen_after)
        self.notes = [ValveNotes() for _ in self.plant.valves]
        self.requests: list[dict[str, Any]] = []
        self.happened: list[str] = []
        self.asked, self.at_rest = "standby", False
        self._shed_due = self._must_enter_again = False
        self._clock = datetime(2026, 1, 1, tzinfo=UTC)
        self._hidden = np.zeros(len(self.plant.sensors))
        self._losses = Losses(self.app.has_frozen_after)
        self._pending: list[tuple[int, Callable[[], object]]] = []
        self.caller.store(self.app.file())

    def after(self, fewest: int, most: int, action: Callable[[], object]) -> None:
        """Does something between `fewest` and `most` scans from now."""
        self._pending.append((len(self.log.scans) + int(self.rng.integers(fewest, most + 1)), action))

    def do_pending(self, until: float) -> None:
        due = [action for scan, action in self._pending if scan <= until]
        self._pending = [(scan, action) for scan, action in self._pending if scan > until]
        for action in due:
            action()

    def enter(self, tag: Tag, **settings: float) -> None:
        tag.entered |= settings
        self.happened.append(f"{tag.name} {settings}")
        self.caller.ask("PATCH", f"/variables/{tag.name}", tag.in_unit(settings))

    def switch(self, tag: Tag, on: bool) -> None:
        """To switch an MV on is also to return it to service."""
        tag.on = on
        self.happened.append(f"{tag.name} {'on' if on else 'off'}")
        route = "controllers" if tag is self.app.controller else "variables"
        self.caller.ask("PATCH", f"/{route}/{tag.name}", {"enabled": on})
        for mv, notes in zip(self.app.mvs, self.notes, strict=True):
            if on and mv is tag:
                notes.trip, notes.unwritten_scans, notes.returns = "", 0, notes.returns + 1

    def ask_for(self, mode: str) -> None:
        if mode == "control" and self._must_enter_again and not self.is_in_control:
            self._enter_again()
        self.asked, self._shed_due = mode, False
        self.happened.append(mode)
        self.caller.ask("PUT", "/mode", {"mode": mode})

    @property
    def is_in_control(self) -> bool:
        return self.caller.ask("GET", "")["requested_mode"] == "control"

    def _enter_again(self) -> None:
        """An operator who finds the application out of control after a deployment checks its settings first."""
        self._must_enter_again = False
        tripped = [mv for mv, notes in zip(self.app.mvs, self.notes, strict=True) if notes.trip]
        for tag in [*self.app.mvs, *self.app.cvs, self.app.controller]:
            if tag.entered:
                self.enter(tag, **tag.entered)
            if not tag.on or tag in tripped:
                self.switch(tag, on=False)

    def deploy(self) -> None:
        self.app.revision += 1
        answer = self.caller.ask("POST", "/deployments", {"version": self.caller.store(self.app.file())})
        self.happened.append(f"deployed {answer}")
        self._must_enter_again = True

    def pause(self, scans: int) -> None:
        """The plant runs on while its program sends nothing."""
        self._pass_time(scans)
        was_in_control = self.asked == "control" and bool(self.log.scans) and self.log.scans[-1].mode == "control"
        if self.app.states_time and was_in_control and scans * self.app.sample_time > MAX_GAP_MIN:
            self._shed_due = True

    def _pass_time(self, scans: int) -> None:
        self.plant.run(scans * self.app.sample_time)
        self._clock += timedelta(minutes=scans * self.app.sample_time)

    def scan(self, before_retry: Callable[[], object] | None = None) -> None:
        """With `before_retry` the answer is lost, that happens, and the request is sent again."""
        readings = [valve.read(self._noise) for valve in self.plant.valves]
        request = self._request(readings)
        answer = self.caller.ask("POST", "/cycles", request)
        self._note_trips(readings, answer["mode"])
        scan = self._entry(answer, readings)
        self.log.scans.append(scan)
        self._look_at_alarms(scan)
        if before_retry:
            before_retry()
            self._retry(scan, request, answer)
        else:
            self._apply(scan)
        self._pass_time(1)

    def _look_at_alarms(self, scan: Scan) -> None:
        """The historian finds a drop to standby by looking twice a second, so the operator must not be quicker."""
        if due := self._losses.due(scan):
            scan.alarms = self.caller.alarms()
        if DROP_TO_STANDBY in due and self._losses.is_new(DROP_TO_STANDBY):
            self.caller.wait_for_stored("forced_standby", raised_after=self.log.scans[-2].cycle)

    def _retry(self, scan: Scan, request: dict[str, Any], first: dict[str, Any]) -> None:
        second = self.caller.repeat(request)
        self.log.repeats.append((len(self.log.scans) - 1, second in (None, first)))
        scan.lost = True
        if second is not None:
            scan.retried = self._entry(second, [valve.reading for valve in scan.valves])
            self._apply(scan.retried)
            return
        self.happened.append("the retry was refused")
        for notes, valve in zip(self.notes, scan.valves, strict=True):
            notes.displaced = notes.displaced if valve.write is None else "lost write"

    def _request(self, readings: list[float | None]) -> dict[str, Any]:
        plant, app = self.plant, self.app
        measured = [sensor.read(y, self._noise) for sensor, y in zip(plant.sensors, plant.outputs(), strict=True)]
        feed = plant.feed_sensor.read(plant.feed, self._noise)
        pairs = zip([*app.mvs, *app.cvs, app.dv], [*readings, *measured, feed], strict=True)
        values = {tag.name: None if value is None else tag.to_unit(value) for tag, value in pairs}
        request = {"id": len(self.requests) + 1, "values": values}
        self.requests.append(request)
        return request | ({"time": self._clock.isoformat()} if app.states_time else {})

    def _note_trips(self, readings: list[float | None], mode: str) -> None:
        """A trip of a valve that is not under control is the operator's affair, who returns it by taking control."""
        for mv, notes, reading in zip(self.app.mvs, self.notes, readings, strict=True):
            if notes.trip != "unseen":
                continue
            if not (mode == "control" and mv.on and self.app.controller.on):
                notes.trip = ""
            elif reading is not None and max(mv.meant("low") - reading, reading - mv.meant("high")) > PLAINLY_OUTSIDE:
                notes.trip = "shown"

    def _entry(self, answer: dict[str, Any], readings: list[float | None]) -> Scan:
        sensors = [
            SensorEntry(name=cv.name, unit=cv.unit, on=cv.on, missing=each.missing, frozen=each.frozen, hidden=hidden)
            for cv, each, hidden in zip(self.app.cvs, self.plant.sensors, self._hidden.tolist(), strict=True)
        ]
        events, self.happened = self.happened, []
        return Scan(
            cycle=answer["cycle"],
            valves=[self._valve_entry(j, reading, answer["moves"]) for j, reading in enumerate(readings)],
            sensors=sensors,
            asked=self.asked,
            mode=answer["mode"],
            shed_due=self._shed_due,
            at_rest=self.at_rest,
            events=events,
            reason=answer["reason"] or "",
        )

    def _valve_entry(self, j: int, reading: float | None, moves: dict[str, float]) -> ValveEntry:
        mv, valve, notes = self.app.mvs[j], self.plant.valves[j], self.notes[j]
        return ValveEntry(
            name=mv.name,
            unit=mv.unit,
            position=valve.position,
            reading=reading,
            write=mv.from_unit(moves[mv.name]) if mv.name in moves else None,
            low=mv.meant("low"),
            high=mv.meant("high"),
            max_move=mv.meant("max_move"),
            on=mv.on and self.app.controller.on,
            tripped=notes.trip == "shown",
            returns=notes.returns,
            stuck=valve.stuck,
            displaced=notes.displaced,
            unshown=valve.position - valve.delayed,
            offset=valve.flaws.offset,
            scatter=valve.flaws.scatter,
            wild=valve.wild is not None,
        )

    def _apply(self, scan: Scan) -> None:
        for j, (entry, valve, notes) in enumerate(zip(scan.valves, self.plant.valves, self.notes, strict=True)):
            notes.unwritten_scans = notes.unwritten_scans + 1 if entry.write is None else 0
            if entry.write is None:
                continue
            valve.write(entry.write)
            self._hidden += self.plant.truth.gain[:, j] * (valve.position - entry.position)
            if valve.stuck:
                notes.displaced = notes.displaced or "stuck"
            else:
                notes.displaced, notes.trip = "", "shown" if notes.trip == "shown" else ""
        self._hidden *= [sensor.frozen for sensor in self.plant.sensors]
