"""The routes of jobs, and a plant whose answers can be worked out by hand."""

import math

from tests.support.platform import ok
from tests.support.servers import wait_until

GAIN, LAG = 2.0, 5.0
POLE = math.exp(-1 / LAG)


def heater(name, link="{type: rest}", gain=GAIN, extra=""):
    """temperature - 50 = gain / (5 s + 1) * (power - 10)"""
    return f"""
format: 1
name: {name}
time_unit: min
sample_time: 1
mvs:
  power: {{nominal: 10, low: 0, high: 20, max_move: 1}}
cvs:
  temperature: {{nominal: 50, setpoint: 50, low: 30, high: 70{extra}}}
models:
  lag:
    type: transfer_function
    responses: {{temperature: {{power: {{gain: {gain}, lags: [{LAG}]}}}}}}
controllers:
  main: {{type: linear, model: lag, mvs: [power], cvs: [temperature]}}
scenarios:
  endless: {{plant: lag, duration: 900000}}
  short: {{plant: lag, duration: 40, events: [{{at: 1, setpoints: {{temperature: 54}}}}]}}
link: {link}
"""


class Heater:
    """The real thing behind a rest link."""

    def __init__(self, app, gain=GAIN, offset=0.0):
        self.app, self.gain, self.offset = app, gain, offset
        self.power, self.rise = 10.0, 0.0

    @property
    def temperature(self):
        return 50 + self.offset + self.rise

    def cycle(self, **readings):
        answer = self.app.cycle({"power": self.power, "temperature": self.temperature} | readings)
        self.power = answer["moves"].get("power", self.power)
        self.rise = POLE * self.rise + (1 - POLE) * self.gain * (self.power - 10)
        return answer


class Jobs:
    def __init__(self, http):
        self.http = http

    def send(self, method, route, **options):
        return self.http.request(method, "/api/v1" + route, **options)

    def get(self, route, **query):
        return ok(self.send("GET", route, params=query))

    def upload(self, content, name="upload"):
        return {"upload": ok(self.send("POST", "/uploads", params={"name": name}, content=content))["id"]}

    def submit(self, kind, **request):
        return ok(self.send("POST", "/jobs", json={"kind": kind, **request}))["id"]

    def until(self, job_id, condition):
        return wait_until(lambda: condition(job := self.get(f"/jobs/{job_id}")) and job, f"job {job_id}", 120)

    def ended(self, job_id):
        return self.until(job_id, lambda job: job["finished_at"])

    def run(self, kind, **request):
        """The job's id and its result."""
        job = self.ended(self.submit(kind, **request))
        assert (job["status"], job["error"], job["progress"]) == ("succeeded", None, 1)
        return job["id"], self.get(f"/jobs/{job['id']}/result")
