"""`plantwide replay`: recomputes stored cycles, with the version that ran them or with another."""

import csv
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from plantwide_services.cli.common import bad_input, require_writable, stop, writing
from plantwide_services.runtime.errors import Invalid, NotFound, Refusal

if TYPE_CHECKING:
    from plantwide_services.replay.recompute import Outcome

MOST_SHOWN = 20
LAST_CYCLE = 2**53


def _tolerance(value: float) -> float:
    if not 0 <= value <= 1:
        raise typer.BadParameter("must be from 0 to 1")
    return value


def replay(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A deployed application.")],
    first: Annotated[int, typer.Option("--from", min=0, max=LAST_CYCLE, metavar="CYCLE", help="Included.")] = 0,
    last: Annotated[
        int, typer.Option("--to", min=0, max=LAST_CYCLE, metavar="CYCLE", show_default=False, help="Included.")
    ] = LAST_CYCLE,
    version: Annotated[
        int | None, typer.Option(min=1, max=2**31 - 1, help="What if this stored version had run?")
    ] = None,
    file: Annotated[str | None, typer.Option(metavar="APP", help="What if this application file had run?")] = None,
    tolerance: Annotated[
        float, typer.Option(callback=_tolerance, help="The difference that counts, as a share of a tag's size.")
    ] = 1e-6,
    data: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder of `up`, unless PLANTWIDE_DATABASE_URL is set.")
    ] = Path(".plantwide"),
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Where replay.csv goes, with every move.")] = None,
) -> None:
    """Recompute cycles from the history, and show where they differ from their records."""
    import plantwide
    from plantwide_services.replay.recompute import recompute
    from plantwide_services.replay.records import Records

    if version and file:
        stop("--version and --file each name the other application; give only one", 2)
    if first > last:
        stop(f"--from {first} is later than --to {last}", 2)
    if out:
        require_writable(out)
    try:
        with bad_input(file or name):
            records = Records(name, data)
            other = plantwide.load(file) if file else records.version(version) if version else None
            differing = _show(recompute(records, first, last, other, tolerance), out)
    except Refusal as refusal:
        stop(refusal.detail, 2 if isinstance(refusal, Invalid | NotFound) else 1)
    raise typer.Exit(1 if differing and other is None else 0)


def _show(outcomes: Iterator["Outcome"], out: Path | None) -> int:
    """Prints the first differences and a summary, and returns the number of cycles that differ."""
    count = differing = first = last = 0
    widest: dict[str, float] = {}
    with ExitStack() as stack:
        table: Any = None
        for outcome in outcomes:
            if out and table is None:
                stack.enter_context(writing(out))
                out.mkdir(parents=True, exist_ok=True)
                table = csv.writer(stack.enter_context((out / "replay.csv").open("w", newline="")))
                table.writerow(["cycle", "time", "tag", "recorded", "replayed"])
            first, last, count = first if count else outcome.cycle, outcome.cycle, count + 1
            differing += bool(outcome.differences)
            if outcome.differences and differing <= MOST_SHOWN:
                print(f"cycle {outcome.cycle}: {'; '.join(outcome.differences[:5])}")
            for mv, (recorded, replayed) in outcome.moves.items():
                if table:
                    table.writerow([outcome.cycle, outcome.time, mv, recorded, replayed])
                if recorded is not None and replayed is not None:
                    widest[mv] = max(widest.get(mv, 0), abs(replayed - recorded))
    print(f"Replayed {count} cycles, from {first} to {last}: {differing or 'none'} differ from their records.")
    for mv in sorted(widest, key=widest.__getitem__, reverse=True)[:MOST_SHOWN]:
        print(f"  {mv}: the moves differ by at most {widest[mv]:.3g}")
    return differing
