"""Plain words for the target layer's stages, and for its specifications: setpoints, limits and the like."""

_MOST_NAMED = 4
SPECIFICATIONS = {
    "setpoint": "setpoint",
    "low": "low limit",
    "high": "high limit",
    "external_target": "external target",
    "rest": "resting value",
    "balance": "balance",
    "guidance": "plant-wide target",
}
_PURPOSES = {
    "cost": "lowering the cost",
    "balance": "keeping the balances",
    "constraint": "meeting the constraints",
    "unranked": "meeting the setpoints and limits",
    "external target": "meeting the external targets",
    "rest": "reaching the resting values",
}


def listed(items: list[str]) -> str:
    if len(items) > _MOST_NAMED + 1:
        items = [*items[:_MOST_NAMED], f"{len(items) - _MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def purpose_of(stage: str) -> str:
    return _PURPOSES.get(stage, f"meeting the setpoints and limits of {stage}")


def specification_of(tag: str, kind: str) -> str:
    if kind == "off":
        return f"{tag}, which cannot be moved"
    return f"the constraint {tag}" if kind == "constraint" else f"the {SPECIFICATIONS.get(kind, kind)} of {tag}"
