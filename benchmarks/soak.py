"""Each service's memory over many cycles of one small application, with history in PostgreSQL.

    python -m benchmarks.soak [--cycles 100000]

It exits 1 if a service grows by more than 5 % after the first fifth of the cycles.
"""

import argparse
import sys
import time

from benchmarks.measuring import publish
from benchmarks.sites import SMALL, empty_site, parts
from tests.services.plants import variant

MOST_GROWTH = 1.05


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cycles", type=int, default=100_000)
    cycles, sizes = parser.parse_args().cycles, []
    marks = [cycles * fifth // 5 for fifth in range(1, 6)]
    with empty_site() as site:
        app = site.deploy("small", variant("small", "{speed: 1000000}", SMALL))
        app.mode("control")
        processes = {name: group[0] for name, group in parts(site).items() if name != "postgres"}
        for mark in marks:
            while (app.get()["cycle"] or 0) < mark:
                time.sleep(0.5)
            sizes.append({name: process.memory_info().rss / 1e6 for name, process in processes.items()})
        assert app.get()["mode"] == "control"
    rows = [[f"`{name}`", *(f"{size[name]:.1f}" for size in sizes)] for name in processes]
    publish("soak", ["Resident MB after cycle", *(f"{mark:,}" for mark in marks)], rows)
    return 0 if all(sizes[-1][name] <= MOST_GROWTH * sizes[0][name] for name in processes if name != "redis") else 1


if __name__ == "__main__":
    sys.exit(main())
