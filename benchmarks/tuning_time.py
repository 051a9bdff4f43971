"""How long it takes to choose a large controller's tuning, beside building it on format 1's fixed rules.

python -m benchmarks.tuning_time
"""

import sys
import time
from typing import Any

import plantwide
from benchmarks.measuring import publish, stopwatch
from benchmarks.plants import generated_plant
from plantwide.studies.tuning import choosing
from plantwide.studies.tuning_review.review import review

_GOALS_S = {10: 2.0, 100: 30.0}


def _row(n_mvs: int) -> list[Any]:
    data = generated_plant(n_mvs, 2 * n_mvs)
    started = time.perf_counter()
    plantwide.loads(data)
    building = time.perf_counter() - started
    with stopwatch(choosing, "choose_tuning") as milliseconds:
        app = plantwide.loads(data | {"format": 2})
    assert app.resolution and app.resolution.chosen
    started = time.perf_counter()
    review(app)
    choosing_s = sum(milliseconds) / 1000
    return [f"{n_mvs} by {2 * n_mvs}", choosing_s, choosing_s / building, time.perf_counter() - started]


def main() -> int:
    _row(5)  # loads the libraries
    rows = [_row(n_mvs) for n_mvs in _GOALS_S]
    publish("tuning-time", ["MVs by CVs", "Choosing, s", "Times the check of format 1", "The margins, s"], rows)
    return any(row[1] > goal for row, goal in zip(rows, _GOALS_S.values(), strict=True))


if __name__ == "__main__":
    sys.exit(main())
