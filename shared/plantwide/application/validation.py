"""Plain data to an Application, in the user's words, and past the first faults to the ones behind them."""

import typing
from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel, ValidationError

from plantwide.application.application import Application
from plantwide.application.faults import Place, Problem, closest, quote, suggestion

MOST_PROBLEMS = 200
_SECTIONS = ("mvs", "cvs", "dvs", "models", "controllers", "scenarios")
_MODEL_TYPES = ("equations", "transfer_function", "state_space", "step_response", "arx")
_STAND_INS = {"format": 1, "name": "unnamed", "time_unit": "s", "sample_time": 1, "nominal": 1, "duration": 1, "at": 0}
_EXPECTED = {
    "float_type": "a number",
    "finite_number": "a finite number",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "string_type": "text",
    "list_type": "a list, such as [a, b]",
    "dict_type": "a mapping, such as {key: value}",
    "model_type": "a mapping, such as {key: value}",
    "model_attributes_type": "a mapping, such as {key: value}",
}
_BOUNDS = {
    "greater_than": ("gt", "more than"),
    "greater_than_equal": ("ge", "at least"),
    "less_than": ("lt", "less than"),
    "less_than_equal": ("le", "at most"),
}


@dataclass
class Validated:
    """With problems, `application` is what remains once the faulty values are mended or left out."""

    application: Application | None = None
    problems: list[Problem] = field(default_factory=list)
    unusable: set[Place] = field(default_factory=set)  # entries, such as ("models", "tanks"), that were left out


def validate(data: Any) -> Validated:
    """Changes `data` where it is faulty."""
    if not isinstance(data, dict):
        found = "it is empty" if data is None else f"found {quote(data)}"
        return Validated(problems=[Problem((), f"expected keys such as format, name and models, but {found}")])
    result = Validated()
    touched: set[Place] = set()
    for _ in range(8):
        try:
            result.application = Application.model_validate(data)
            return result
        except ValidationError as failure:
            errors = failure.errors(include_url=False)
        errors.sort(key=lambda error: error["type"] != "extra_forbidden")
        renamed: set[Place] = set()
        for error in errors[:MOST_PROBLEMS]:
            place = _place(data, error)
            if place in renamed:
                continue
            follows_from_repair = any(done[: len(place)] == place for done in touched) and error["type"] in (
                "missing",
                "too_short",
            )
            message, meant = _explain(data, place, error)
            if not follows_from_repair:
                result.problems.append(Problem(place, message))
            if meant and meant not in _at(data, place[:-1]):
                parent = _at(data, place[:-1])
                parent[meant] = parent.pop(place[-1])
                renamed.add((*place[:-1], meant))
            else:
                _leave_out(data, place, error["type"], result.unusable)
                touched.add(place)
        if len(errors) > MOST_PROBLEMS:
            result.problems.append(Problem((), f"there are {len(errors) - MOST_PROBLEMS} more faults than are listed"))
            break
    return result


def _at(data: Any, place: Place) -> Any:
    for part in place:
        try:
            data = None if isinstance(data, str) else data[part]
        except (KeyError, IndexError, TypeError):
            return None
    return data


def _place(data: Any, error: Any) -> Place:
    """Pydantic's location, less the steps that are not in the file."""
    place = [part for part in error["loc"] if part != "[key]"]
    if len(place) > 2 and place[0] == "models" and place[2] in _MODEL_TYPES:
        del place[2]
    if error["type"].startswith("union_tag"):
        place.append("type")
    for n in range(1, len(place)):
        holder = _at(data, tuple(place[:n]))
        if holder is not None and not isinstance(holder, list if isinstance(place[n], int) else dict):
            return tuple(place[:n])  # a short form, such as a bare number for {value: number}
    return tuple(place)


def _keys_allowed(data: Any, place: Place) -> list[str]:
    kinds: list[Any] = [Application]
    for n, part in enumerate(place):
        inner = []
        for kind in kinds:
            if typing.get_origin(kind) in (dict, list):
                inner += _alternatives(typing.get_args(kind)[-1])
            elif part in getattr(kind, "model_fields", {}):
                inner += _alternatives(kind.model_fields[part].annotation)
        if len(inner) > 1:
            stated = _at(data, (*place[: n + 1], "type"))
            inner = [kind for kind in inner if stated in typing.get_args(kind.model_fields["type"].annotation)] or inner
        kinds = inner
    return list(dict.fromkeys(key for kind in kinds for key in getattr(kind, "model_fields", {})))


def _alternatives(annotation: Any) -> list[Any]:
    is_part = isinstance(annotation, type) and issubclass(annotation, BaseModel)
    if is_part or typing.get_origin(annotation) in (dict, list):
        return [annotation]
    return [kind for argument in typing.get_args(annotation) for kind in _alternatives(argument)]


def _explain(data: Any, place: Place, error: Any) -> tuple[str, str | None]:
    """The message and, for a misspelt key, the key that was probably meant."""
    kind, value, context = error["type"], error.get("input"), error.get("ctx", {})
    if kind == "extra_forbidden":
        key, allowed = str(place[-1]), _keys_allowed(data, place[:-1])
        meant = closest(key, allowed) if isinstance(_at(data, place[:-1]), dict) else None
        return f"unknown key {quote(key)}{suggestion(key, allowed)}", meant
    if kind in ("missing", "union_tag_not_found"):
        return ("this key is required" if isinstance(_at(data, place[:-1]), dict) else "a value is missing"), None
    if kind == "union_tag_invalid":
        return f"unknown type {quote(context['tag'])}{suggestion(str(context['tag']), _MODEL_TYPES)}", None
    if kind == "literal_error":
        options = str(context["expected"]).replace("'", "").replace(" or ", ", ").split(", ")
        meant = closest(str(value), options) if isinstance(value, str) and len(options) > 1 else None
        hint = f"; did you mean '{meant}'?" if meant else ""
        return f"expected {context['expected']}, but found {quote(value)}{hint}", None
    if kind in _EXPECTED:
        return f"expected {_EXPECTED[kind]}, but found {quote(value)}", None
    if kind in _BOUNDS:
        key, words = _BOUNDS[kind]
        return f"must be {words} {context[key]:g}, but is {quote(value)}", None
    if kind in ("too_long", "string_too_long"):
        return f"longer than the limit of {context['max_length']}", None
    if kind == "too_short":
        return f"needs at least {context['min_length']} item(s)", None
    return str(error["msg"]).removeprefix("Value error, "), None


def _leave_out(data: dict[str, Any], place: Place, kind: str, unusable: set[Place]) -> None:
    """Takes a faulty value away, so that the rest of the file can still be checked."""
    parent = _at(data, place[:-1]) if place else None
    in_entry = len(place) >= 2 and place[0] in _SECTIONS
    if not isinstance(parent, dict | list):
        return
    if isinstance(parent, dict) and kind == "extra_forbidden":
        parent.pop(place[-1], None)
    elif isinstance(parent, dict) and place[-1] in _STAND_INS and len(place) != 2:
        parent[place[-1]] = _STAND_INS[str(place[-1])]
    elif len(place) >= 4 and place[2] in ("parameters", "states", "variables") and kind != "value_error":
        holder = _at(data, place[:3])
        if isinstance(holder, dict):
            holder[place[3]] = 1.0
    elif in_entry and place[0] in ("mvs", "cvs", "dvs") and len(place) > 2:
        _at(data, place[:2]).pop(place[2], None)
    elif in_entry and isinstance(data.get(str(place[0])), dict):
        entry = _at(data, place[:2])
        optional = place[0] != "models" and len(place) > 2 and isinstance(entry, dict) and place[2] in entry
        if optional and place[2] not in ("mvs", "shadow_mvs"):
            del entry[place[2]]
        else:
            data[str(place[0])].pop(place[1], None)
            unusable.add(place[:2])
    else:
        data.pop(str(place[0]), None)
        unusable.add(place[:1])
