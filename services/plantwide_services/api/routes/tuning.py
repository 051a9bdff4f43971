"""The margins of a version, and the weights, horizons and noise levels that it runs on."""

from typing import Annotated, Any

from fastapi import APIRouter, Query

from plantwide.coordination import Layout, Overrides
from plantwide_services.api.backend import LARGEST_ID, Deployed, Platform
from plantwide_services.api.tuning_schemas import ControllerReview, Setting, TuningReview
from plantwide_services.store import applications

router = APIRouter(tags=["versions"])

_WEIGHTS = ("move_weight", "rest_weight", "weight", "inside_weight", "limit_weight", "concern")
_CHANGED = "operators have changed weights or gains; the margins, and the values chosen by rule, are those without that"


@router.get("/applications/{name}/tuning")
async def get_tuning(
    deployment: Deployed,
    platform: Platform,
    version: Annotated[
        int | None, Query(ge=1, le=LARGEST_ID, description="By default the deployed one, with operators' changes")
    ] = None,
) -> TuningReview:
    """Each controller's margins and settings, with the warnings."""
    number = version or deployment.version
    stored = await platform.database.read(applications.review, deployment, number)
    found = TuningReview(**stored or await platform.ask_registry("review", name=deployment.name, version=number))
    if version is None:
        layouts = Layout(await platform.catalog.get(deployment.digest)).controllers
        for name, controller in found.controllers.items():
            _show_changes(controller, [*layouts[name].u, *layouts[name].cvs], deployment.overrides)
        if any(entry.keys() & {*_WEIGHTS, "gains"} for entry in deployment.overrides.values()):
            found.warnings.append(_CHANGED)
    return found


def _show_changes(controller: ControllerReview, tags: list[str], overrides: Overrides) -> None:
    settings: dict[tuple[str, str | None], Setting] = {(each.key, each.of): each for each in controller.settings}
    for tag in tags:
        for key in _WEIGHTS:
            if (value := overrides.get(tag, {}).get(key)) is not None:
                hidden: Any = settings[key, tag].value if (key, tag) in settings else None
                settings[key, tag] = Setting(
                    key=key, of=tag, value=value, source="operator", by_rule=False, in_version=hidden
                )
    controller.settings = list(settings.values())
