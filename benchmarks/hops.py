"""A cycle of one small application through the services, beside five bare hops over Redis Streams.

    python -m benchmarks.hops [--cycles 1000]

The two take turns, so both meet the same load. It exits 1 if a goal is missed.
"""

import argparse
import http.client
import json
import multiprocessing
import sys
import time

import numpy as np
import redis

import plantwide
from benchmarks.measuring import publish, stopwatch
from benchmarks.sites import SMALL, empty_site
from plantwide.solvers.qp import Daqp
from tests.services.plants import variant
from tests.support.faults import records_of

HOPS, WARM_UP = 5, 20
MOST_RATIO, MOST_P99_MS = 3, 30


def take(client: redis.Redis, hop: int) -> dict:
    stream = f"hop:{hop}"
    while not (found := client.xreadgroup("hop", "one", {stream: ">"}, count=1, block=1000)):
        pass
    entry, fields = found[0][1][0]
    client.xack(stream, "hop", entry)
    return fields


def relay(url: str, hop: int) -> None:
    client = redis.Redis.from_url(url, protocol=2)
    while True:
        client.xadd(f"hop:{hop + 1}", take(client, hop), maxlen=100)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cycles", type=int, default=1000)
    cycles, bare, ours = parser.parse_args().cycles, [], []
    with empty_site() as site:
        app, client = (
            site.deploy("small", variant("small", source=SMALL)),
            redis.Redis.from_url(site.redis_server.url, protocol=2),
        )
        app.mode("control")
        for hop in range(HOPS):
            client.xgroup_create(f"hop:{hop}", "hop", mkstream=True)
        relays = [
            multiprocessing.Process(target=relay, args=(site.redis_server.url, n), daemon=True) for n in range(HOPS - 1)
        ]
        for process in relays:
            process.start()
        caller = http.client.HTTPConnection("127.0.0.1", site.port)  # the leanest client, since its time is not ours
        headers = {"Authorization": f"Bearer {site.token}", "Content-Type": "application/json"}
        values = dict.fromkeys(["u1", "u2", "y1", "y2"], 0.0)
        for _ in range(WARM_UP + cycles):
            started = time.perf_counter()
            client.xadd("hop:0", {"m": bytes(1000)}, maxlen=100)
            take(client, HOPS - 1)
            between = time.perf_counter()
            caller.request("POST", f"{app.url}/cycles", json.dumps({"values": values}).encode(), headers)
            values |= json.load(caller.getresponse())["moves"]
            ours.append(1000 * (time.perf_counter() - between))
            bare.append(1000 * (between - started))
            values["y1"] += (2 * values["u1"] - values["u2"] - values["y1"]) / 10
            values["y2"] += (values["u1"] + 1.5 * values["u2"] - values["y2"]) / 15
        for process in relays:
            process.terminate()
        records = records_of(site, app).values()
    assert abs(values["y1"] - 0.5) < 0.01 and not any(record["failed"] for record in records)
    with stopwatch(Daqp, "_solve") as solving:
        plantwide.simulate(plantwide.loads(SMALL))
    times = {
        "Five bare hops": bare,
        "The solver alone, in 60 cycles offline": solving,
        "A cycle, from readings to moves in the coordinator": [record["duration_ms"] for record in records],
        "A cycle, as its HTTP caller sees it": ours,
    }
    rows = []
    for name, each in times.items():
        median, p99, worst = np.percentile(each[WARM_UP:], [50, 99, 100])
        ratio = median / np.median(bare[WARM_UP:])
        rows.append([name, median, p99, worst, each[0], ratio])
    publish("hops", ["What", "Median, ms", "p99, ms", "Worst, ms", "First, ms", "Median over the hops'"], rows)
    return 0 if ratio <= MOST_RATIO and p99 <= MOST_P99_MS else 1


if __name__ == "__main__":
    sys.exit(main())
