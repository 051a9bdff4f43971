"""The REST requests of one application's plant, operator and engineer."""

import json
import time
from collections.abc import Callable
from typing import Any

import httpx

from benchmarks.life.log import Alarm

Page = dict[str, Any]

_LOOKS, _BETWEEN_LOOKS_S = 100, 0.3


class Caller:
    def __init__(self, http: httpx.Client, name: str) -> None:
        self._http, self._name, self._url = http, name, f"/api/v1/applications/{name}"

    def ask(self, method: str, route: str, body: dict[str, Any] | None = None) -> Any:
        return _body_of(self._http.request(method, self._url + route, json=body))

    def store(self, file: dict[str, Any]) -> int:
        headers = {"Content-Type": "application/json"}
        return _body_of(self._http.put(self._url, content=json.dumps(file), headers=headers))["version"]

    def repeat(self, request: dict[str, Any]) -> dict[str, Any] | None:
        """The answer to a cycle's request whose id has been used, or None if it is refused as stale."""
        reply = self._http.post(f"{self._url}/cycles", json=request)
        return None if reply.status_code == httpx.codes.CONFLICT else _body_of(reply)

    def alarms(self) -> list[Alarm]:
        return [Alarm(alarm.get("kind"), alarm["subject"]) for alarm in self.ask("GET", "/health")["alarms"]]

    def wait_for_stored(self, kind: str, raised_after: int) -> None:
        """It gives up in silence, and leaves a missing alarm to the judge."""
        self._events_once(lambda page: any(each.kind == kind and each.raised > raised_after for each in _raised(page)))

    def stored_alarms(self) -> list[Alarm]:
        page = self._events_once(lambda page: page["complete"])
        alarms = _raised(page)
        while page["next"]:
            page = _body_of(self._http.get(page["next"]))
            alarms += _raised(page)
        return alarms

    def _events_once(self, is_ready: Callable[[Page], bool]) -> Page:
        """The newest page. Release 0.1.0 has no such route, and so no events."""
        for _ in range(_LOOKS):
            reply = self._http.get(f"{self._url}/events")
            if reply.status_code == httpx.codes.NOT_FOUND:
                return {"events": [], "next": None}
            if is_ready(page := _body_of(reply)):
                break
            time.sleep(_BETWEEN_LOOKS_S)
        return page

    def remove(self) -> None:
        self.ask("PUT", "/mode", {"mode": "standby"})
        self.ask("DELETE", "")


def _body_of(reply: httpx.Response) -> Any:
    if not reply.is_success:
        raise RuntimeError(f"{reply.request.method} {reply.request.url.path}: {reply.status_code}: {reply.text}")
    return reply.json() if reply.content else None


def _raised(page: Page) -> list[Alarm]:
    raised = [(event["subject"], event["alarm"]) for event in page["events"] if event["type"] == "raise"]
    return [Alarm(each["kind"], subject, each["raised_cycle"], each["cleared_cycle"]) for subject, each in raised]
