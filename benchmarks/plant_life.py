"""Ordinary days at many small plants, on running services, judged from the plants' own logs.

    python -m benchmarks.plant_life [--events 10000] [--seed 0] [--first-release DIR]

It exits 1 if a rule is broken without an excuse. Only a run of the full length, from seed 0, rewrites the docs.
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.life.living import Life, live_side_by_side
from benchmarks.life.verdict import Excuse, Rule, Verdict
from benchmarks.measuring import cell, publish
from tests.support.platform import Up

EVENTS, EVENTS_IN_A_LIFE = 10_000, 400
MOST_STORIES = 10

Table = tuple[list[str], list[list[object]]]


def run(n_events: int, first_seed: int, release: Path | None) -> list[Life]:
    """A quarter of the plants do not state their time. None does to release 0.1.0, which would refuse it."""
    lengths = [min(EVENTS_IN_A_LIFE, n_events - done) for done in range(0, n_events, EVENTS_IN_A_LIFE)]
    plans = [(seed, length, release is None and seed % 4 != 3) for seed, length in enumerate(lengths, first_seed)]
    variables = {"PYTHONPATH": f"{release / 'shared'}:{release / 'services'}"} if release else {}
    with tempfile.TemporaryDirectory() as folder, Up(Path(folder), variables=variables) as up:
        up.app("reactor-column").remove()
        return live_side_by_side(up.http, plans)


def of_size(lives: list[Life], verdict: Verdict) -> Table:
    scans = [scan for life in lives for scan in life.log.scans]
    counts = {
        "Plants": len(lives),
        "Events": sum(life.events.total() for life in lives),
        "Cycles": len(scans),
        "Cycles with a write": sum(any(valve.write is not None for valve in scan.valves) for scan in scans),
        "Losses of control": verdict.losses.total(),
    }
    return list(counts), [[f"{count:,}" for count in counts.values()]]


def of_rules(verdict: Verdict) -> Table:
    broken = Counter(breach.rule for breach in verdict.unexcused)
    excused = Counter(breach.rule for breach in verdict.breaches if breach.excuse)
    rows: list[list[object]] = [[rule, *(f"{n[rule]:,}" for n in (verdict.checked, broken, excused))] for rule in Rule]
    return ["Rule", "Checks", "Broken", "Excused"], rows


def of_excuses(verdict: Verdict) -> Table:
    rows: list[list[object]] = []
    for excuse in Excuse:
        excesses = [breach.excess for breach in verdict.breaches if breach.excuse is excuse]
        rows.append([excuse, len(excesses), max(excesses, default=0.0)])
    return ["Excuse", "Times", "Most too far, % of travel"], rows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--events", type=int, default=EVENTS)
    parser.add_argument("--seed", type=int, default=0, help="of the first plant")
    parser.add_argument("--first-release", type=Path, metavar="DIR", help="run this copy of release 0.1.0 instead")
    options = parser.parse_args()
    lives = run(options.events, options.seed, options.first_release and options.first_release.resolve())
    verdict = sum((life.verdict for life in lives), Verdict())
    stories = [life.story_of(breach) for life in lives for breach in life.verdict.unexcused]
    print(*stories[:MOST_STORIES], f"Losses of control: {dict(verdict.losses)}", sep="\n\n")
    tables = {"life": of_size(lives, verdict), "life-rules": of_rules(verdict), "life-excuses": of_excuses(verdict)}
    for name, (header, rows) in tables.items():
        if (options.events, options.seed, options.first_release) == (EVENTS, 0, None):
            publish(name, header, rows)
        else:
            print(" | ".join(header), *(" | ".join(map(cell, row)) for row in rows), "", sep="\n")
    return 1 if stories else 0


if __name__ == "__main__":
    sys.exit(main())
