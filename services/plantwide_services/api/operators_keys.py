"""Which changes to a tag an operator may make, and which take an engineer."""

from plantwide.application import Application
from plantwide.coordination import TagChange
from plantwide.coordination.changes import SHORTHANDS, merged

MOVE_LIMITS = {"max_move", *SHORTHANDS["max_move"]}
_SETPOINT_KEYS = {"setpoint", "ramp", "preview", "external_target", "expires_in"}
OPERATORS_KEYS = {"low", "high", "limit_preview", "enabled", "result", *_SETPOINT_KEYS, *MOVE_LIMITS}


def engineers_part(app: Application, tag: str, change: TagChange) -> str | None:
    """What in a change takes an engineer, in words, if anything does."""
    if tuning := sorted(change.model_fields_set - OPERATORS_KEYS):
        return f"changing {', '.join(tuning)}"
    return _loosening(app, tag, change) if tag in app.mvs else None


def _loosening(app: Application, mv: str, change: TagChange) -> str | None:
    """A change holds for every controller, so it could lift a tighter limit in one controller's own tuning.

    Nobody may pass the MV's own limit, which the rules for a change see to.
    """
    asked = change.model_dump(include=MOVE_LIMITS, exclude_none=True)
    for name, controller in app.controllers.items():
        if mv not in controller.tuning:
            continue
        in_file, wanted = merged(app, mv, {}, controller), merged(app, mv, asked, controller)
        for key in SHORTHANDS["max_move"]:
            if key in in_file and wanted[key] > in_file[key]:
                return f"raising {key} above {in_file[key]:g}, its value in the tuning of {name},"
    return None
