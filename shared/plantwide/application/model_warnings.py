"""Warnings where the target layer relies on a gain whose sign identification could not tell.

The target layer moves an MV as far as it may in whichever direction the gain says is cheaper or safer. A gain that is
too large or too small only makes it slow or hasty, but one with the wrong sign takes the plant the wrong way.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from plantwide.application.application import Application
from plantwide.application.controllers import Controller
from plantwide.application.faults import Problem, quote
from plantwide.application.models import CurveQuality
from plantwide.application.steady_gains import SteadyGain, steady_gains

_MOST_WARNINGS = 5  # the CVs beyond these share one more
_MOST_NAMES = 6  # in one list
_LAST_RANK = 10_000


@dataclass
class _Doubt:
    """One CV of one model, and the MVs whose effect on it is not known in sign."""

    model: str
    cv: str
    has_cost: bool
    rank: int
    mvs: dict[str, str] = field(default_factory=dict)  # with the gain and its margin, in words


def model_warnings(app: Application) -> list[Problem]:
    """One for each CV whose cost or limits act through such gains: costs first, and then by rank."""
    doubts: dict[tuple[str, str], _Doubt] = {}
    for controller in filter(None, [*app.controllers.values(), app.plant_wide()]):
        regions = controller.schedule.regions if controller.schedule else []
        for model in dict.fromkeys([controller.model, *(region.model for region in regions)]):
            for doubt in _doubts(app, controller, model):
                doubts.setdefault((model, doubt.cv), doubt).mvs |= doubt.mvs
    ordered = sorted(doubts.values(), key=lambda doubt: (not doubt.has_cost, doubt.rank))
    warnings = [_warning(doubt) for doubt in ordered[:_MOST_WARNINGS]]
    if rest := ordered[_MOST_WARNINGS:]:
        cvs = _listed(list(dict.fromkeys(quote(doubt.cv) for doubt in rest)))
        message = f"the costs or limits of {cvs} also act through gains that are not known even in sign"
        warnings.append(Problem(("models", rest[0].model, "quality"), message))
    return warnings


def _doubts(app: Application, controller: Controller, model: str) -> Iterator[_Doubt]:
    quality = app.models[model].quality
    gains = steady_gains(app, model) if quality else {}
    mvs = [mv for mv in controller.mvs + controller.shadow_mvs if _in_force(app, controller, mv)["enabled"]]
    for cv in (cv for cv in controller.cvs if cv in quality and cv in gains):
        keys = _in_force(app, controller, cv)
        ranks = [
            keys[f"{side}_rank"] or keys["rank"] or _LAST_RANK for side in ("low", "high") if keys[side] is not None
        ]
        if not keys["enabled"] or not (keys["cost"] or ranks):
            continue
        doubt = _Doubt(model, cv, bool(keys["cost"]), min(ranks, default=_LAST_RANK))
        for mv in (mv for mv in mvs if mv in quality[cv].curves and controller.gains.get(cv, {}).get(mv) != 0):
            curve, gain = quality[cv].curves[mv], gains[cv].get(mv, SteadyGain(0.0)).value
            if _sign_in_doubt(gain, curve, doubt.has_cost):
                doubt.mvs[mv] = "no data" if curve.gain_margin is None else f"{gain:.3g} +/- {curve.gain_margin:.2g}"
        if doubt.mvs:
            yield doubt


def _in_force(app: Application, controller: Controller, tag: str) -> dict[str, Any]:
    own = controller.tuning.get(tag)
    return dict(app.tags[tag]) | (own.model_dump(exclude_unset=True) if own else {})


def _sign_in_doubt(gain: float, curve: CurveQuality, has_cost: bool) -> bool:
    """Grade A on a gain near zero says that it is known to be small. A cost still acts on any gain that is not zero."""
    if curve.gain_margin is None:
        return True
    known_to_be_harmless = curve.grade == "A" and not (has_cost and gain)
    return curve.gain_margin > abs(gain) and not known_to_be_harmless


def _warning(doubt: _Doubt) -> Problem:
    subject = f"the cost of {quote(doubt.cv)} acts" if doubt.has_cost else f"the limits of {quote(doubt.cv)} act"
    gains = _listed([f"{mv} ({figures})" for mv, figures in doubt.mvs.items()])
    which = "a gain that is" if len(doubt.mvs) == 1 else "gains that are"
    return Problem(
        ("models", doubt.model, "quality", doubt.cv),
        f"{subject} through {which} not known even in sign, from {gains}; "
        "test further, or give identify a range with --gain",
    )


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")
