"""A job's bad day: cancelled, out of time, its process or its worker killed, its message lost."""

import os
import subprocess
import sys

import pytest
import redis

from plantwide_services.store import files
from plantwide_services.store import jobs as stored
from plantwide_services.store.database import Database
from plantwide_services.store.migrate import migrate
from tests.services.jobs.client import heater
from tests.support.platform import PLANTWIDE, environment, ok, still_running
from tests.support.servers import wait_until


@pytest.fixture(scope="module")
def file(jobs):
    return jobs.upload(heater("busy"))


@pytest.fixture(autouse=True)
def no_job_is_left_running(jobs):
    yield
    for job in (job for job in jobs.get("/jobs") if not job["finished_at"]):
        jobs.send("POST", f"/jobs/{job['id']}/cancel")


def process_of_the_job(up):
    (process,) = wait_until(lambda: still_running(up.service("jobs").children()), "a job's process")
    return process


def test_a_running_job_gives_way_shows_progress_and_can_be_cancelled(up, jobs, file):
    long = jobs.upload(heater("long").replace("900000", "30000"))
    running, queued = (jobs.submit("simulate", file=long, scenario="endless") for _ in range(2))
    assert 0 < jobs.until(running, lambda job: job["progress"])["progress"] < 1
    process = process_of_the_job(up)
    assert process.nice() == min(os.nice(0) + 1, 19)
    assert not [name for name in process.environ() if name.startswith("PLANTWIDE_")]
    if sys.platform == "linux":
        assert not [
            each for each in up.service("jobs").memory_maps() if "casadi" in each.path or "/scipy/" in each.path
        ]
    assert jobs.send("DELETE", f"/jobs/{running}").status_code == 409
    assert jobs.send("DELETE", f"/uploads/{long['upload']}").status_code == 409

    operator = {"Authorization": f"Bearer {up.new_token('jobs-operator', 'operator')}"}
    assert jobs.send("POST", f"/jobs/{running}/cancel", headers=operator).status_code == 403
    assert jobs.send("POST", "/jobs", json={"kind": "simulate", "file": file}, headers=operator).status_code == 403
    for job in (queued, running):
        assert ok(jobs.send("POST", f"/jobs/{job}/cancel"))["status"] == "cancelled"
    wait_until(lambda: not still_running([process]), "the end of the process")
    assert [jobs.get(f"/jobs/{job}")["attempts"] for job in (running, queued)] == [1, 0]


def test_a_job_that_does_not_answer_is_ended_at_its_time_limit(up, jobs, file):
    job = jobs.submit("simulate", file=file, scenario="endless", time_limit_s=2)
    process = process_of_the_job(up)
    process.suspend()  # as deaf as a solver in compiled code
    ended = jobs.ended(job)
    assert (ended["status"], ended["error"]) == ("failed", "stopped at its time limit of 2 s")
    assert not still_running([process])


def test_a_job_outlives_its_worker(up, jobs, file):
    job = jobs.submit("simulate", file=file, scenario="short")
    process = process_of_the_job(up)
    up.service("jobs").kill()
    wait_until(lambda: not still_running([process]), "the end of the orphan")
    ended = jobs.ended(job)
    assert (ended["status"], ended["attempts"]) == ("succeeded", 2)
    assert {each["name"] for each in ended["files"]} == {"report.html", "summary.json", "trend.csv"}
    assert jobs.get(f"/jobs/{job}/result")["cvs"]["temperature"]["final"] == pytest.approx(54, abs=0.01)


def test_a_job_whose_process_keeps_dying_is_given_up(up, jobs, file):
    job = jobs.submit("simulate", file=file, scenario="endless")
    for attempt in (1, 2, 3):
        jobs.until(job, lambda found, attempt=attempt: found["attempts"] == attempt)
        process_of_the_job(up).kill()
    assert jobs.ended(job)["error"] == "given up after 3 attempts; in the last one its process was ended by signal 9"


def test_on_postgres_only_the_latest_attempt_counts(postgres, tmp_path):
    database = Database(postgres.new_database())
    (result := tmp_path / "summary.json").write_bytes(b"\0\xff" * 2**20)
    with database.transaction(writing=True) as connection:
        migrate(connection)
        job = stored.create(connection, {"kind": "simulate"}, {}, {"file": b"x"}, 60, 0, "me")["id"]
        first = stored.claim(connection, job, 100)
        assert stored.claim(connection, job, 100) is None  # the same message again
        assert stored.silent(connection, 105) == []
        (silent,) = stored.silent(connection, 111)
        stored.give_back(connection, silent, "its worker died")
        second = stored.claim(connection, job, 112)
        stored.conclude(connection, first, "the first worker was only paused", [result])
        assert stored.get(connection, job)["status"] == "running"
        stored.conclude(connection, second, None, [result])
        (kept,) = stored.get(connection, job)["files"]
        assert files.content(connection, kept) == result.read_bytes()
    database.engine.dispose()


def test_on_redis_and_postgres_a_job_is_run_though_redis_has_lost_it(postgres, redis_server, tmp_path):
    database, password = Database(url := postgres.new_database()), "p@ss/w:rd #%41"
    request, sources = {"kind": "simulate", "scenario": "short"}, {"file": {"origin": "heater"}}
    with database.transaction(writing=True) as connection:
        migrate(connection)

    def lock_redis():
        with redis_server.client() as client:
            client.config_set("requirepass", password)

    def worker_is_listening():
        with redis.Redis.from_url(redis_server.url, password=password) as client:
            return any(each["cmd"] == "brpop" for each in client.client_list())

    def ended():
        with database.transaction(writing=False) as connection:
            return (found := stored.get(connection, job))["finished_at"] and found

    lock_redis()
    variables = environment(redis_url=redis_server.url, redis_password=password, database_url=url, job_nice=0)
    with (tmp_path / "log").open("w") as log:
        worker = subprocess.Popen([PLANTWIDE, "serve", "jobs"], env=variables, stderr=log)
    try:
        wait_until(worker_is_listening, "the worker")
        redis_server.stop()
        with database.transaction(writing=True) as connection:
            job = stored.create(connection, request, sources, {"file": heater("lost").encode()}, 120, 0, "me")["id"]
        redis_server.start()
        lock_redis()
        found = wait_until(ended, "the job", 120)
    finally:
        worker.terminate()
        worker.wait()
        print(said := (tmp_path / "log").read_text())
    assert (found["status"], found["attempts"], worker.returncode) == ("succeeded", 1, 0)
    assert ("Traceback" in said, "p@ss" in said, "p%40ss" in said) == (False, False, False)
    database.engine.dispose()
