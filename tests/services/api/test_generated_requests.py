"""Schemathesis makes requests from the OpenAPI document, valid and not, and none gets a 5xx."""

import os

import requests
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis.errors import Unsatisfiable
from schemathesis import GenerationMode

from tests.services.plants import AT_REST
from tests.support.platform import ok

EXAMPLES = int(os.environ.get("GENERATED_REQUESTS", 4))  # of each kind, for each route


def for_some(cases, send):
    @settings(
        max_examples=EXAMPLES,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(cases)
    def each(case):
        send(case)

    each()


def test_no_generated_request_gets_a_server_error(up, deploy):
    app, sent, failures = deploy(), set(), []
    app.cycle(AT_REST)
    real = {"name": app.name, "tag": "level", "controller": "quality"}  # or nearly all would end at a 404
    document = ok(up.http.get("/openapi.json"))
    for methods in document["paths"].values():
        for spec in methods.values():
            spec.pop("security", None)  # or the token would be among the things that it spoils
    schema = schemathesis.openapi.from_dict(document)
    operations = sorted((each.ok() for each in schema.get_all_operations()), key=lambda each: each.method == "delete")
    session = requests.Session()
    session.trust_env = False

    def send(case):
        if "/applications/" in case.path:
            case.path_parameters = {key: real.get(key, value) for key, value in case.path_parameters.items()}
        reply = case.call(base_url=up.address, session=session, headers={"Authorization": f"Bearer {up.token}"})
        sent.add(case.operation.label)
        assert reply.status_code != 401
        if reply.status_code >= 500:
            failures.append((case.operation.label, case.path_parameters, case.query, case.body, reply.text))

    with session:
        for operation in operations:
            for_some(operation.as_strategy(), send)
            if operation.body or operation.query:
                try:
                    for_some(operation.as_strategy(generation_mode=GenerationMode.NEGATIVE), send)
                except Unsatisfiable:  # it takes anything, as an upload does
                    continue
    assert failures == []
    assert sent == {operation.label for operation in operations}
