"""The rendered chart's containers, run from the image on real Redis and PostgreSQL."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from plantwide.application import read_source
from plantwide_services.runtime.names import ServiceName
from tests.deploy.chart import VALUES, Release
from tests.deploy.machine import Machine
from tests.services.plants import assert_moves_are_simulates
from tests.support.platform import App
from tests.support.servers import wait_until

pytestmark = pytest.mark.timeout(900)  # the first build of the image downloads every dependency


def test_the_demo_is_under_control_through_an_install_and_a_rolling_upgrade(image, tmp_path):
    first = Release(*VALUES["full"])
    secrets = first.secrets()
    old = first.containers(tmp_path / "pods", secrets)
    with Machine(tmp_path, image, first.addresses()) as machine:
        # Kubernetes keeps no order, so the services start before their servers, and the migration is last.
        pods = [machine.start(old[name]) for name in (*ServiceName, "redis", "postgres")]
        machine.await_ready(pods)
        assert "plantwide_reader" in machine.finish(old["migrate"])
        token = secrets["plantwide"]["admin-token"]
        endpoints = [machine.api(machine.named("api")[0], token)]
        assert App(endpoints[-1], "reactor-column").get("/cycles/0")["mode"] == "control"
        App(endpoints[-1], "tank").mode("control")

        # The upgrade also takes the same servers from existing Secrets, as a site with its own would.
        passwords = secrets["plantwide"]
        secrets["site-redis"] = {"url": f"redis://:{passwords['redis-password']}@plantwide-redis:6379/0"}
        account = f"plantwide:{passwords['postgres-password']}"
        secrets["site-db"] = {"url": f"postgres://{account}@plantwide-postgres:5432/plantwide"}
        changes = "redis.existingSecret=site-redis,postgres.existingSecret=site-db"
        new = Release(*VALUES["full"], "--set", changes).containers(tmp_path / "pods", secrets)
        answers, done = [], threading.Event()

        def be_the_plant():
            """A tank whose valve takes each move. One that did not would be found stuck, and left alone."""
            inflow, level = 4.0, 0.9
            while not done.wait(0.2):
                answers.append(App(endpoints[-1], "tank").cycle({"inflow": inflow, "level": level}))
                inflow = answers[-1]["moves"]["inflow"]
                level += 5 * (inflow - 4 * level**0.5) / 200

        def roll(going, coming):
            machine.await_ready([coming])
            if coming.container.name == "api":
                endpoints.append(machine.api(coming, token))
            if going.container.hook:
                machine.execute(going, going.container.hook, check=True)
            machine.stop([going])

        with ThreadPoolExecutor(1 + len(ServiceName)) as pool:
            plant = pool.submit(be_the_plant)
            try:
                machine.finish(new["migrate"])
                pairs = [(machine.named(name)[0], machine.start(new[name])) for name in ServiceName]
                for rolling in [pool.submit(roll, *pair) for pair in pairs]:
                    rolling.result()
                so_far = len(answers)
                wait_until(lambda: len(answers) > so_far + 2 or plant.done())
            finally:
                done.set()
            plant.result()

        assert [(each["cycle"], each["mode"], each["reason"]) for each in answers] == [
            (cycle, "control", None) for cycle in range(len(answers))
        ]
        tank, demo = App(endpoints[-1], "tank"), App(endpoints[-1], "reactor-column")
        assert [tank.get(f"/cycles/{n}")["epoch"] for n in (0, len(answers) - 1)] == [1, 2]
        assert tank.get("/history")["values"]["inflow"] == [each["moves"]["inflow"] for each in answers]
        demo.run_on(2)
        assert_moves_are_simulates(demo, read_source("reactor-column")[0].decode(), "grade-change", demo.get()["cycle"])
    assert not re.search("Traceback|is not a setting", machine.logs())
