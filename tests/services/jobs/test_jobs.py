"""Uploads, the kinds of job that are also commands, and the registry's models."""

import hashlib
import http.client
import math
import random

import pytest

from tests.services.jobs.client import heater
from tests.support.platform import ok

DECAY = """
format: 1
name: decay
time_unit: s
cvs: {x: {nominal: 1}}
models:
  decay:
    type: equations
    parameters: {k: {value: 1, fit: true}}
    states: {x: 1}
    equations: der(x) = -k * x
"""


def test_an_upload_comes_back_byte_for_byte_and_its_name_stays_text(jobs):
    content, name = random.Random(0).randbytes(2 * 2**20 + 17), '../a "b";\u00e9<script>.csv'
    number = jobs.upload(content, name)["upload"]
    listed = jobs.get("/uploads")[0]
    assert (listed["name"], listed["size"], listed["digest"]) == (
        name,
        len(content),
        hashlib.sha256(content).hexdigest(),
    )
    back = jobs.send("GET", f"/uploads/{number}")
    assert back.content == content
    assert (
        back.headers["content-disposition"] == "attachment; filename*=UTF-8''..%2Fa%20%22b%22%3B%C3%A9%3Cscript%3E.csv"
    )
    ok(jobs.send("DELETE", f"/uploads/{number}"))
    assert jobs.send("GET", f"/uploads/{number}").status_code == 404
    assert [entry["action"] for entry in jobs.get("/audit", limit=2)] == ["upload", "upload"]
    assert jobs.send("POST", "/uploads", content=b"").status_code == 422
    assert jobs.send("POST", "/uploads", params={"name": "a\nb"}, content=b"1").status_code == 422


def test_an_upload_past_the_limit_is_refused_before_its_body(up):
    connection = http.client.HTTPConnection("127.0.0.1", up.port)
    connection.request("POST", "/api/v1/uploads", headers={**up.http.headers, "Content-Length": str(2**28 + 1)})
    reply = connection.getresponse()
    assert (reply.status, b"256 MiB" in reply.read()) == (413, True)
    connection.close()


@pytest.mark.parametrize(
    ("request_", "place", "cause"),
    [
        ({"kind": "simulate", "file": {"example": "wood-bery"}}, "file", "did you mean 'wood-berry'"),
        ({"kind": "simulate", "file": {"example": "/etc/hostname"}}, "file.example", "pattern"),
        ({"kind": "simulate", "file": {"upload": 999}}, "file", "no upload 999"),
        ({"kind": "simulate", "file": {}}, "file", "exactly one"),
        ({"kind": "optimize", "file": {"application": "wood-berry", "version": 9}}, "file", "no version 9"),
        ({"kind": "simulate", "file": {"example": "wood-berry"}, "time_limit_s": 1e6}, "time_limit_s", "3600 s"),
        ({"kind": "identify", "data": [{"upload": 1}], "settings": {"inputs": ["a"]}}, "settings.outputs", "required"),
        ({"kind": "what-if", "application": "wood-berry", "changes": {"tpo": {}}}, "changes.tpo", "'top'"),
        ({"kind": "what-if", "application": "wood-berry", "changes": {"steam": {"low": 9}}}, "changes.steam", "9"),
    ],
)
def test_a_bad_request_is_refused_at_once(jobs, request_, place, cause):
    before = jobs.get("/jobs")
    reply = jobs.send("POST", "/jobs", json=request_)
    (found,) = reply.json()["faults"]
    assert (reply.status_code, found["path"].endswith(place), cause in found["message"]) == (422, True, True), found
    assert jobs.get("/jobs") == before


def test_a_fit_finds_the_rate_and_the_registry_keeps_its_origin(jobs):
    rows = "".join(f"{t / 2};{math.exp(-0.3 * t / 2):.9f}\n".replace(".", ",") for t in range(20))
    data = jobs.upload("time;x\n" + rows, "decay.csv") | {"reading": {"decimal": "comma"}}
    assert jobs.send("PUT", "/models/decay", content=DECAY).status_code == 201
    assert jobs.send("PUT", "/models/decay", content=DECAY).status_code == 200
    job, result = jobs.run("fit", file={"model": "decay"}, data=[data], settings={"norm": "l2"})
    assert result["parameters"]["k"]["value"] == pytest.approx(0.3, rel=1e-4)
    report = jobs.send("GET", f"/jobs/{job}/files/report.html")
    assert ("decay.csv" in report.text, report.headers["content-disposition"][:10]) == (True, "attachment")
    assert jobs.send("GET", f"/jobs/{job}/files/job.json").status_code == 404

    ok(jobs.send("POST", "/models/decay/versions", json={"job": job}))
    ok(jobs.send("DELETE", f"/jobs/{job}"))
    first, second = jobs.get("/models/decay")
    assert (first["origin"], second["version"]) == ({"kind": "file"}, 2)
    origin = second["origin"]
    assert origin["data"]["data-1"]["digest"] == hashlib.sha256(("time;x\n" + rows).encode()).hexdigest()
    assert (origin["data"]["file"]["version"], origin["settings"]["norm"]) == (1, "l2")
    assert origin["fit"]["rms_error"] < 1e-5
    changes = {each["path"]: each for each in jobs.get("/models/decay/diff", **{"from": 1, "to": 2})["changes"]}
    rate = changes["models.decay.parameters.k.value"]
    assert (rate["before"], rate["after"]) == (1, pytest.approx(0.3, rel=1e-4))
    assert [(each["name"], each["version"]) for each in jobs.get("/models")] == [("decay", 2)]
    assert jobs.send("PUT", "/models/decay", content="format: 1\nname: [").status_code == 422
    ok(jobs.send("DELETE", "/models/decay"))
    assert jobs.send("GET", "/models/decay/versions/1").status_code == 404


def test_two_versions_of_an_application_differ_in_what_was_changed(up):
    app = up.deploy("twice", heater("twice"))
    ok(app.put("# retuned\n" + heater("twice", gain=2.5, extra=", weight: 3")))
    found = app.get("/diff", **{"from": 1, "to": 2})
    assert found["changes"] == [
        {"path": "cvs.temperature.weight", "before": None, "after": 3},
        {"path": "models.lag.responses.temperature.power.gain", "before": 2, "after": 2.5},
    ]
    assert "+# retuned\n" in found["text"]
    assert app.send("GET", "/diff", params={"from": 1, "to": 3}).status_code == 404


def test_an_optimisation_reaches_the_known_optimum(jobs):
    """The least integral of x^2 + u^2 over one second, for der(x) = u from x = 1, is tanh(1)."""
    source = """
        format: 1
        name: lq
        time_unit: s
        mvs: {u: {nominal: 0}}
        models:
          plant:
            type: equations
            inputs: [u]
            states: {x: 1, cost: 0}
            equations: |
              der(x) = u
              der(cost) = x^2 + u^2
        optimize: {model: plant, duration: 1, minimize: cost}
    """
    _, result = jobs.run("optimize", file=jobs.upload(source))
    assert result["objective"] == pytest.approx(math.tanh(1), rel=1e-3)


def test_a_file_that_cannot_be_read_fails_its_job_with_the_cause(jobs):
    data = jobs.upload("time,u,y\n0,1,2\n1,2,3\n", "short.csv")
    job = jobs.ended(jobs.submit("identify", data=[data], settings={"inputs": ["u"], "outputs": ["level"]}))
    assert (job["status"], job["attempts"]) == ("failed", 1)
    assert job["error"].startswith("short.csv: there is no column of numbers called 'level'")
    assert jobs.send("GET", f"/jobs/{job['id']}/result").status_code == 409
    assert jobs.send("POST", "/models/none/versions", json={"job": job["id"]}).status_code == 409
