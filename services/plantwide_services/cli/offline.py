"""The commands that need no services. Each imports the library itself, so that `--help` stays quick."""

import json
from collections.abc import Sized
from typing import Annotated, Any

import typer

from plantwide_services.cli.common import App, Out, bad_input, progress_bar, require_writable, stop, writing


def check(
    app: App,
    tuning: Annotated[bool, typer.Option("--tuning", help="Also every loop, weight, horizon and noise level.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="All of that as JSON, and nothing else.")] = False,
) -> None:
    """List every fault in an application file, or else its controllers' margins and the warnings."""
    import plantwide
    from plantwide.studies.tuning_review.review import review

    with bad_input(app):
        checked = plantwide.load(app)
    if as_json:
        print(json.dumps({"application": checked.name} | review(checked), indent=2))
        return
    parts: dict[str, Sized] = {"MV": checked.mvs, "CV": checked.cvs, "DV": checked.dvs, "model": checked.models}
    counts = {name: len(part) for name, part in parts.items()}
    counts |= {"controller": len(checked.controllers), "scenario": len(checked.scenarios)}
    print(f"{app}: no faults; " + ", ".join(f"{n} {name}{'s' * (n > 1)}" for name, n in counts.items() if n))
    _show_review(review(checked), in_full=tuning)


def _show_review(found: dict[str, Any], *, in_full: bool = False) -> None:
    from plantwide.studies.tuning_review import tables

    if (overview := tables.overview(found)).rows:
        print(tables.as_text(overview))
    for line in tables.not_analysed(found):
        print(f"  {line}")
    for section in tables.details(found) if in_full else ():
        assert section.table
        print(f"\n{section.title}\n{tables.as_text(section.table)}")
    for warning in found["warnings"]:
        print(f"warning: {warning}")


def tune(app: App, out: Out) -> None:
    """Write the file as format 2 with its tuning stated, in application.yaml, with summary.json and report.html."""
    import plantwide

    require_writable(out)
    with bad_input(app), progress_bar("Tuning") as progress:
        result = plantwide.tune(app, progress=progress)
    with writing(out):
        result.save(out)
    _show_review(result.summary()["after"])
    for note in result.summary()["notes"]:
        print(f"  note: {note}")
    print(f"File: {out / 'application.yaml'}\nReport: {out / 'report.html'}")


def simulate(
    app: App,
    out: Out,
    scenario: Annotated[str | None, typer.Option(metavar="S", help="By default, the file's first scenario.")] = None,
) -> None:
    """Run a scenario in closed loop, and write trend.csv, summary.json and report.html."""
    import plantwide

    require_writable(out)
    with bad_input(app), progress_bar("Simulating") as progress:
        run = plantwide.simulate(app, scenario, progress=progress)
    with writing(out):
        run.save(out)
    summary = run.summary()
    print(
        f"{run.app.name}, {run.scenario}: {summary['cycles']} cycles, {run.failed_cycles} failed, "
        f"{summary['cycle_ms']['median']:.3g} ms a cycle"
    )
    for time, reason in run.notes[:3]:
        print(f"  at {time:g} {run.app.time_unit}: {reason}")
    print(f"Report: {out / 'report.html'}")
    if run.failure:
        stop(f"{app}: control was lost: {run.failure}", 1)


def optimize(app: App, out: Out) -> None:
    """Solve the file's open-loop problem, and write trend.csv, summary.json and report.html."""
    import plantwide

    require_writable(out)
    try:
        with bad_input(app), progress_bar("Optimizing") as progress:
            result = plantwide.optimize(app, progress=progress)
    except plantwide.OptimizationError as error:
        stop(f"{app}: optimize: {error}", 1)
    with writing(out):
        result.save(out)
    print(f"{result.app.name}: objective {result.objective:.6g}")
    if result.warning:
        print(f"  take care: {result.warning}")
    print(f"Report: {out / 'report.html'}")


def analyze(
    app: App,
    out: Out,
    model: Annotated[str | None, typer.Option(metavar="M", help="By default, the model of the whole plant.")] = None,
    operating_range: Annotated[
        float, typer.Option("--range", min=1e-6, max=1, help="MVs step this share of the way to their nearer limit.")
    ] = 0.25,
) -> None:
    """Analyse a model and propose its controllers, in proposal.yaml, summary.json and report.html."""
    import plantwide

    require_writable(out)
    if not operating_range > 0:
        stop("--range: it must be a number above 0 and at most 1", 2)
    with bad_input(app):
        result = plantwide.analyze(app, model, operating_range=operating_range)
    with writing(out):
        result.save(out)
    for part in result.summary()["decomposition"]:
        print(f"{part['type']} MPC: {', '.join(part['mvs'])} for {', '.join(part['cvs'])}")
    for warning in result.summary()["warnings"]:
        print(f"  note: {warning}")
    _show_review(result.summary()["tuning"])
    print(f"Proposal: {out / 'proposal.yaml'}\nReport: {out / 'report.html'}")


def compare(
    apps: Annotated[list[str], typer.Argument(metavar="APP...", help="Application files with the same tags.")],
    out: Out,
    scenario: Annotated[str | None, typer.Option(metavar="S", help="Of the first file; by default its first.")] = None,
) -> None:
    """Run several files on one scenario, and write summary.json and report.html."""
    import plantwide

    require_writable(out)
    try:
        with progress_bar("Comparing") as progress:
            result = plantwide.compare(apps, scenario, progress=progress)
    except plantwide.ApplicationError as error:
        stop(str(error), 2)
    with writing(out):
        result.save(out)
    for name, run in result.summary()["runs"].items():
        print(
            f"{name}: tracking cost {run['tracking_cost']:.4g}, economic cost {run['economic_cost']:.4g}, "
            f"{run['failed_cycles']} failed cycles, {run['cycle_ms']['median']:.3g} ms a cycle"
            + (f"; control was lost: {run['failure']}" if run["failure"] else "")
        )
    print(f"Report: {out / 'report.html'}")


def schema() -> None:
    """Print the JSON Schema of the application file."""
    from plantwide.application.application import json_schema

    print(json.dumps(json_schema(), indent=2))
