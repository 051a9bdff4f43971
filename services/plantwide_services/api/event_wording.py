"""Stored events as callers get them, each with a sentence for a person."""

import json
from typing import Any

from plantwide_services.api.event_schemas import AlarmState, Event
from plantwide_services.store.alarms import StoredAlarm
from plantwide_services.store.events import Source, StoredEvent


def state_of(alarm: StoredAlarm) -> AlarmState:
    return AlarmState.model_validate(alarm, from_attributes=True)


def shown(event: StoredEvent, application: str) -> Event:
    at, content = event.position.at, event.content
    if isinstance(content, StoredAlarm):
        return Event(
            at=at,
            cycle=event.cycle,
            type="raise" if event.position.source is Source.RAISED else "clear",
            subject=content.subject or application,
            message=content.message,
            alarm=state_of(content),
        )
    has_subject = content["subject"] and content["action"] != "mode"  # a mode's entry has its reason there
    return Event(
        at=at,
        cycle=event.cycle,
        type=content["action"],
        subject=content["subject"] if has_subject else application,
        message=_sentence(content),
        actor=content["actor"],
        before=content["before"],
        after=content["after"],
    )


def _sentence(entry: dict[str, Any]) -> str:
    before, after = entry["before"] or {}, entry["after"] or {}
    match entry["action"]:
        case "mode":
            return f"from {before} to {after}" + (f": {entry['subject']}" if entry["subject"] else "")
        case "store":
            return f"version {after['version']} stored"
        case "deploy":
            dropped = "; ".join(after.get("dropped", ()))
            retuned = ", ".join(after.get("retuned", ()))
            effects = f"; retuned: {retuned}" * bool(retuned) + f"; dropped: {dropped}" * bool(dropped)
            return f"version {after['version']} deployed{effects}"
        case "acknowledge":
            return after["message"]
    return ", ".join(f"{key} from {_value(before.get(key))} to {_value(after.get(key))}" for key in before | after)


def _value(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    return "none" if value is None else json.dumps(value, ensure_ascii=False)
