"""What an application is made of: its controllers, their step responses, and the faults of a file not yet stored."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request
from pydantic import BaseModel, Field

from plantwide.application import Application
from plantwide.application.controllers import Schedule
from plantwide.application.faults import Fault, quote, suggestion
from plantwide.application.models import Equations
from plantwide.coordination import Layout
from plantwide_services.api.access import Engineer
from plantwide_services.api.backend import Deployed, Platform
from plantwide_services.api.schemas import EXAMPLE_FILE
from plantwide_services.api.tuning_schemas import TuningReview
from plantwide_services.runtime.errors import Invalid, NotFound
from plantwide_services.store import applications

router = APIRouter(tags=["structure"])

_FILE = {"application/yaml": {"schema": {"description": "An application file"}, "example": EXAMPLE_FILE}}


class ControllerStructure(BaseModel):
    type: Literal["linear", "nonlinear"]
    model: str
    level: int = Field(description="Its place in a cycle, from 0; -1 for the plant-wide target layer")
    sample_time: float
    mvs: list[str]
    shadow_mvs: list[str]
    cvs: list[str]
    forecasts: dict[str, str] = Field(description="Inputs that another controller plans or predicts, with its name")
    stands_in_for: str | None
    schedule: Schedule | None


class Structure(BaseModel):
    description: str
    controllers: dict[str, ControllerStructure]
    lab_cvs: list[str] = Field(description="The CVs that take lab results")
    units: dict[str, str] = Field(description="Of every tag, the unmeasured DVs too")
    dvs: list[str]
    parameters: list[str] = Field(description="Of the simulated plant's model")


class Curve(BaseModel):
    gain: float | None = Field(description="null for a ramp, and for an unstable model")
    multiplier: float = Field(description="The gain multiplier in force, which `gain` and `values` include")
    values: list[float] = Field(description="CV units for each input unit")


class StepResponses(BaseModel):
    model: str
    unstable: bool
    time: list[float]
    inputs: list[str]
    responses: dict[str, dict[str, Curve]] = Field(description="By CV, then by input; a flat curve is left out")


class Check(BaseModel):
    name: str | None = Field(description="The name in the file, if it has no faults")
    warnings: list[str] = Field(default=[], description="About the margins and the models")
    tuning: TuningReview | None = Field(default=None, description="The margins and the settings")
    faults: list[Fault]


def _parameters(app: Application, scenario: str | None) -> list[str]:
    played = app.scenarios.get(scenario or app.link.scenario or next(iter(app.scenarios), ""))
    models = [played.plant] if played else [*(spec.model for spec in app.controllers.values()), *app.models]
    name = next((name for name in models if set(app.cvs) <= set(app.outputs_of(name))), models[0])
    model = app.models[name]
    return (
        [key for key in model.parameters if key not in app.system(name).sizes] if isinstance(model, Equations) else []
    )


@router.get("/applications/{name}/structure")
async def get_structure(deployment: Deployed, platform: Platform) -> Structure:
    """The deployed version's controllers, in the order in which they run, and whose plans each needs."""
    app = await platform.catalog.get(deployment.digest)
    layout = Layout(app)
    levels = {unit.name: n for n, level in enumerate(layout.levels) for unit in level}
    controllers = {
        name: ControllerStructure(
            type=unit.spec.type,
            model=unit.spec.model,
            level=levels.get(name, -1),
            sample_time=unit.spec.sample_time or app.cycle_time,
            mvs=unit.spec.mvs,
            shadow_mvs=unit.spec.shadow_mvs,
            cvs=unit.cvs,
            forecasts=unit.providers,
            stands_in_for=unit.stands_in_for,
            schedule=unit.spec.schedule,
        )
        for name, unit in sorted(layout.controllers.items(), key=lambda item: levels.get(item[0], -1))
    }
    return Structure(
        description=app.description,
        controllers=controllers,
        lab_cvs=list(layout.labs),
        units={name: tag.unit for name, tag in app.tags.items()},
        dvs=list(app.dvs),
        parameters=_parameters(app, deployment.scenario),
    )


@router.get("/applications/{name}/controllers/{controller}/responses", response_model=StepResponses)
async def get_step_responses(
    deployment: Deployed,
    controller: str,
    platform: Platform,
    region: Annotated[int, Query(ge=0, description="Of its schedule, from 1; 0 is the controller's own model")] = 0,
) -> Any:
    """Each CV's response to a unit step in each input, by the controller's linear model."""
    controllers = Layout(await platform.catalog.get(deployment.digest)).controllers
    if controller not in controllers:
        raise NotFound(
            f"{deployment.name} has no controller {quote(controller)}{suggestion(controller, list(controllers))}"
        )
    if region >= (count := len(controllers[controller].models)):
        raise NotFound(f"the last region of the controller {controller} is {count - 1}")
    source = await platform.database.read(applications.packed, deployment, deployment.version)
    return await platform.ask_registry(
        "responses", source=source, controller=controller, region=region, overrides=deployment.overrides
    )


@router.post("/checks", openapi_extra={"requestBody": {"required": True, "content": _FILE}})
async def check_file(request: Request, _: Engineer, platform: Platform) -> Check:
    """Check a file as storing it would, and store nothing. Faults are the answer, not an error."""
    try:
        return Check(**await platform.ask_registry("check", source=await request.body()), faults=[])
    except Invalid as error:
        return Check(name=None, faults=[Fault(**fault) for fault in error.faults])
