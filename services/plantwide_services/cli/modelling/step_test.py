"""`plantwide step-test`: a test plan, and its run on the simulated plant."""

from typing import Annotated

import typer

from plantwide_services.cli.common import App, Out, bad_input, progress_bar, require_writable, stop
from plantwide_services.cli.modelling.flags import application_of, finish, flag, given, names, pairs, refusals


def step_test(
    app: App,
    out: Out,
    mvs: Annotated[str | None, flag("A,B", "The MVs to move; by default all.")] = None,
    signal: Annotated[str | None, flag("prbs|steps", "All MVs at once (default), or one at a time.")] = None,
    amplitude: Annotated[list[str] | None, flag("MV=SIZE", "The most that an MV moves, either way.")] = None,
    hold: Annotated[str | None, flag("T", "The shortest time between two moves of an MV.")] = None,
    duration: Annotated[str | None, flag("T", "The length of the test without pauses, such as 600 or '10 h'.")] = None,
    settling_time: Annotated[str | None, flag("T", "How long the plant takes to settle.")] = None,
    scenario: Annotated[str | None, flag("S", "Whose plant, noise and disturbances to use.")] = None,
    noise: Annotated[list[str] | None, flag("TAG=SIZE", "The standard deviation of a simulated reading.")] = None,
    seed: Annotated[int | None, flag("N", "Another sequence, and other noise.")] = None,
    design_only: Annotated[bool, typer.Option("--design-only", help="Write the plan, and do not run it.")] = False,
) -> None:
    """Design a step test and run it on the simulated plant. Writes plan.csv, data.csv, summary.json and report.html."""
    from plantwide.identification import StepTestSettings, step_test
    from plantwide.identification.times import with_plain_times

    require_writable(out)
    sizes = {"amplitude": amplitude, "noise": noise}
    with refusals(), bad_input(app), progress_bar("Testing") as progress:
        application = application_of(app)
        settings = StepTestSettings(
            **with_plain_times(given(hold=hold, duration=duration, settling_time=settling_time), application.time_unit),
            **given(mvs=names(mvs), signal=signal, scenario=scenario, seed=seed),
            **given(**{name: dict(pairs(f"--{name}", texts, "TAG=SIZE")) for name, texts in sizes.items()}),
        )
        test = step_test(application, settings, run=not design_only, progress=progress)
    summary, unit = test.summary(), test.app.time_unit
    moves = ", ".join(f"{name} +/- {size:g}" for name, size in summary["amplitudes"].items())
    times = f"{summary['planned_duration']:g} {unit} with holds of {summary['hold']:g} or more"
    finish(
        test,
        out,
        [f"{test.app.name}: {summary['signal']} of {moves}; {times}; {len(test.pauses)} pauses"],
        test.design.notes,
    )
    if test.failure:
        stop(f"{app}: {test.failure}", 1)
