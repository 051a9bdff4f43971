"""A day's trend of one tag over REST, out of ten million rows of history in PostgreSQL.

    python -m benchmarks.trend [--rows 10000000]

The rows are those of ten applications at a 1 s cycle, interleaved as the historian would store them. Only those of
the day in question carry a whole record, which keeps the table to 4 GB. It exits 1 if the median is over 0.5 s.
"""

import argparse
import sys
import time

import numpy as np
import psycopg

from benchmarks.measuring import publish
from benchmarks.sites import SMALL, empty_site
from tests.services.plants import variant

APPLICATIONS, DAY_S, GOAL_S = 10, 86_400, 0.5
_FILL = """
INSERT INTO cycles (application_id, cycle, version, time, recorded_at, mode, failed,
    tag_values, tag_targets, tag_setpoints, tag_lows, tag_highs, record)
SELECT (%(ids)s::bigint[])[n %% 10 + 1], n / 10, 1, n / 10, to_timestamp(1.7e9::float + n / 10), 'control', false,
    ARRAY[random(), random(), random(), random()], '{0, 0, 0, 0}',
    '{NULL, NULL, 0.5, 0}', '{-5, -5, NULL, NULL}', '{5, 5, NULL, NULL}',
    CASE WHEN n / 10 BETWEEN %(start)s AND %(end)s THEN %(record)s ELSE ''::bytea END
FROM generate_series(10, %(rows)s::int + 9) AS n
"""


def fill(url: str, rows: int, start: int, end: int) -> None:
    """The keys and indexes are put back afterwards, which is several times quicker."""
    with psycopg.connect(url, autocommit=True) as database:
        ids = [each for (each,) in database.execute("SELECT id FROM applications")]
        (record,) = database.execute("SELECT record FROM cycles LIMIT 1").fetchone()
        query = "SELECT conname, pg_get_constraintdef(oid) FROM pg_constraint WHERE conrelid = 'cycles'::regclass"
        keys = database.execute(f"{query} AND contype IN ('p', 'f')").fetchall()
        for name, _ in keys:
            database.execute(f"ALTER TABLE cycles DROP CONSTRAINT {name}")
        indexes = database.execute("SELECT indexname, indexdef FROM pg_indexes WHERE tablename = 'cycles'").fetchall()
        for name, _ in indexes:
            database.execute(f"DROP INDEX {name}")
        database.execute("ALTER TABLE cycles SET UNLOGGED; SET maintenance_work_mem = '1GB'")
        database.execute(_FILL, {"ids": ids, "rows": rows, "start": start, "end": end, "record": record})
        for name, definition in keys:
            database.execute(f"ALTER TABLE cycles ADD CONSTRAINT {name} {definition}")
        for _, definition in indexes:
            database.execute(definition)
        database.execute("VACUUM ANALYZE cycles")  # as autovacuum does every 50,000 rows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=10_000_000)
    rows = max(parser.parse_args().rows, 2 * APPLICATIONS * DAY_S)
    start = rows // APPLICATIONS - 3 * DAY_S // 2
    with empty_site() as site:
        app, *_ = [site.deploy(f"small-{n}", variant(f"small-{n}", source=SMALL)) for n in range(APPLICATIONS)]
        app.mode("control")
        app.cycle({"u1": 0.1, "u2": 0.2, "y1": 0.3, "y2": 0.4})
        assert app.get("/history")["complete"]
        fill(site.settings["database_url"], rows, start, start + DAY_S)
        query, times = {"tags": "y1", "from": start, "to": start + DAY_S - 1, "limit": 100_000}, []
        for _ in range(9):
            started = time.perf_counter()
            reply = app.send("GET", "/history", params=query)
            times.append(time.perf_counter() - started)
            assert len(reply.json()["values"]["y1"]) == DAY_S
    header = ["Rows stored", "Rows returned", "First, s", "Median of 9, s"]
    publish("trend", header, [[f"{rows:,}", f"{DAY_S:,}", times[0], np.median(times)]])
    return 0 if np.median(times) <= GOAL_S else 1


if __name__ == "__main__":
    sys.exit(main())
