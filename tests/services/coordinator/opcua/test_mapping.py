"""The link's section of the file, and the administrator's list."""

import asyncio

import numpy as np
import pytest

from plantwide.application import ApplicationError, parse_application
from plantwide_services.coordinator.opcua_endpoints import LinkError, allowed
from plantwide_services.coordinator.opcua_rounding import Move, as_single, single_within_limits
from plantwide_services.coordinator.opcua_session import within
from tests.services.coordinator.opcua.plant import dcs_link, heater

URL = "opc.tcp://127.0.0.1:4840"


@pytest.mark.parametrize(
    ("changes", "path", "cause"),
    [
        ({"heartbeat": None}, "link.heartbeat", "needs this"),
        ({"endpoint": "http://127.0.0.1:4840"}, "link.endpoint", "not an endpoint"),
        ({"endpoint": "opc.tcp://me:hunter2@127.0.0.1:4840"}, "link.endpoint", "no user or password"),
        ({"remote": "ns=2;i=4294967296"}, "link.remote", "not a node id"),
        ({"remote": "ns=2;s=APC.request"}, "link.remote", "is written for request"),
        ({"nodes": {"power": "ns=2;i=1"}}, "link.nodes", "no node for temperature"),
        ({"nodes": {"power": "ns=2;i=1", "temperature": "ns=2;i=1"}}, "link.nodes.temperature", "written for power"),
        ({"nodes": {"power": "ns=2;s=APC.epoch", "temperature": "ns=2;i=1"}}, "link.nodes.power", "for epoch too"),
        (
            {"nodes": {"power": "ns=2;i=1", "temperature": {"read": "ns=2;i=2", "write": "ns=2;i=3"}}},
            "link.nodes.temperature.write",
            "only an MV",
        ),
    ],
)
def test_a_fault_in_the_mapping_is_named(changes, path, cause):
    with pytest.raises(ApplicationError) as raised:
        parse_application(heater("any", dcs_link(4840, **changes)))
    assert [(each.path, cause in each.message) for each in raised.value.faults][:1] == [(path, True)], raised.value
    assert "hunter2" not in str(raised.value)


def test_no_endpoint_is_allowed_by_default():
    with pytest.raises(LinkError, match="no OPC UA endpoint is allowed"):
        allowed(None, URL)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not among the endpoints"),
        (f"- {{url: '{URL}1', security: none}}", "not among the endpoints"),
        (f"- {{url: '{URL}'}}", r"\[0\]: server_certificate is needed"),
        (f"- {{url: '{URL}', security: none, user: me, password: hunter2}}", "a password needs security: encrypt"),
        (f"- {{url: '{URL}', password: !hunter2 }}", "line 1: not valid YAML"),
    ],
)
def test_the_list_allows_only_what_it_says_and_never_shows_a_password(tmp_path, text, cause):
    (tmp_path / "endpoints.yaml").write_text(text)
    with pytest.raises(LinkError, match=cause) as raised:
        allowed(str(tmp_path), URL)
    assert "hunter2" not in str(raised.value)


def test_rounding_to_32_bits_never_takes_a_move_further():
    for present, wanted in np.random.default_rng(0).normal(size=(1000, 2)).tolist():
        present = float(np.float32(present))
        sent = as_single(wanted, present)
        assert min(present, wanted) <= sent <= max(present, wanted)
        assert sent == float(np.float32(sent)) == pytest.approx(wanted, rel=2**-23)


@pytest.mark.parametrize("offset", [0.2, -0.2])
def test_rounding_keeps_to_the_limits_when_moves_build_on_the_last_write_and_the_read_back_is_off(offset):
    limits = {"low": 3.3, "high": 12.3, "max_move_up": 0.7, "max_move_down": 0.7}
    wanted, sent = 10.0, [10.0]
    for step in [0.7] * 5 + [-0.7] * 15 + [0.7] * 15:
        wanted = min(max(wanted + step, 3.3), 12.3)
        sent.append(single_within_limits(Move(wanted, sent[-1] + offset, limits), sent[-1]))
        assert sent[-1] == float(np.float32(sent[-1])) == pytest.approx(wanted, abs=1e-4)
    assert (min(sent) >= 3.3, max(sent) <= 12.3, np.abs(np.diff(sent)).max() <= 0.7) == (True, True, True)
    assert single_within_limits(Move(12.3, 12.5, limits), None) <= 12.3


@pytest.mark.parametrize("answer_after_s", [0, 60])
def test_a_cancellation_inside_the_client_is_the_links_trouble_and_not_the_coordinators(answer_after_s):
    class AnsweredWhileCancelled(asyncio.CancelledError):
        """As asyncua raises on Python 3.11."""

    async def request():
        try:
            await asyncio.sleep(answer_after_s)
        finally:
            raise AnsweredWhileCancelled

    with pytest.raises(LinkError, match="did not answer in time"):
        asyncio.run(within(0.01, request()))
