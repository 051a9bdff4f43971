"""Which of the operators' changes survive the deployment of another version."""

from plantwide.coordination.changes import CHANGEABLE_KEYS, CONTROLLER, RETURNED_AT, Overrides, entry_fault
from plantwide.spec.application import Application

_BOOKKEEPING = {"expires_at", "results", RETURNED_AT}


def carry_over(app: Application, overrides: Overrides) -> tuple[Overrides, list[str]]:
    """The overrides that still fit another version of the application, and a sentence for each tag's that do not."""
    kept, dropped = {}, []
    for tag, entry in overrides.items():
        if tag.startswith(CONTROLLER) and tag.removeprefix(CONTROLLER) in app.switches:
            kept[tag] = entry
        elif tag not in app.tags or entry.keys() - CHANGEABLE_KEYS[type(app.tags[tag])] - _BOOKKEEPING:
            dropped.append(f"{tag}: it is no longer there, or is of another kind")
        elif fault := entry_fault(app, tag, entry):
            dropped.append(f"{tag}: {fault}")
        else:
            kept[tag] = entry
    return kept, dropped
