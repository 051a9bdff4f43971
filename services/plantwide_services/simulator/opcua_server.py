"""A simulated plant behind an OPC UA server, in real time, that behaves as a careful DCS would.

It has the nodes that the application's link names. It grants remote mode when it is asked, takes it back when the
heartbeat stops, and refuses moves outside remote mode, from an older epoch, of the wrong type or with a timestamp.
An epoch belongs to the session that wrote it, so a session is refused from the moment that another has a higher one.
"""

import asyncio
import json
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User
from asyncua.server.user_managers import CertificateUserManager, PermissiveUserManager

from plantwide.application import Application
from plantwide.application.link import split_node
from plantwide.application.signal_faults import SignalFault
from plantwide.simulation import SimulatedPlant
from plantwide_services.process.service import pause
from plantwide_services.runtime.opcua_nodes import node_id
from plantwide_services.simulator.hardware import Hardware

URI = "urn:plantwide:simulator"
OWN = "ns=1;s=Simulator."  # before the names of the nodes by which a person plays the plant and its operator
PERMIT, FAULT, SET = f"{OWN}Permit", f"{OWN}Fault.", f"{OWN}Set."

Codes, Types = ua.StatusCodes, ua.VariantType


@dataclass(frozen=True)
class Keys:
    certificate: Path
    private_key: Path
    trusted: list[Path]  # clients' certificates


@dataclass
class Writer(User):
    """The user of one session, with the epoch that the session last wrote."""

    epoch: int = 0


class Writers:
    """Lets in those whom `users` does. asyncua tells a Write its user and not its session, so each gets its own."""

    def __init__(self, users: Any) -> None:
        self._users = users

    def get_user(self, *arguments: Any, **credentials: Any) -> Writer | None:
        user = self._users.get_user(*arguments, **credentials)
        return user and Writer(user.role, user.name)


class Dcs:
    """`tell` is given each event: a move taken or refused, and a change of remote mode."""

    def __init__(self, app: Application, watchdog_s: float, tell: Callable[[dict[str, Any]], None]) -> None:
        self._app, self._link, self._watchdog_s, self._tell = app, app.link, watchdog_s, tell
        self._plant = SimulatedPlant(app, app.link.scenario)
        self._hardware = Hardware.started(self._plant, 0)
        self._mvs = {app.link.nodes[mv].write or app.link.nodes[mv].read: mv for mv in app.mvs}
        self._values: dict[str, Any] = {}  # as last written to the nodes that take writes
        self._types: dict[str, Any] = {}
        self._ids: dict[str, Any] = {}
        self._beat_at, self._asked, self._remote = float("-inf"), False, False
        self._epoch_at = float("-inf")  # when the epoch was last raised

    async def serve(self, host: str, port: int, keys: Keys | None, stopping: asyncio.Event) -> None:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)
        users = CertificateUserManager() if keys else None
        self._server = server = Server(user_manager=Writers(users or PermissiveUserManager()))
        await server.init()
        await server.set_application_uri(URI)
        server.set_endpoint(f"opc.tcp://{f'[{host}]' if ':' in host else host}:{port}")
        policies = [kind for kind in ua.SecurityPolicyType if kind.name.startswith(("Basic256Sha256", "Aes"))]
        server.set_security_policy(policies if keys else [ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        if keys and users:
            await server.load_certificate(keys.certificate)
            await server.load_private_key(keys.private_key)
            for path in keys.trusted:
                await users.add_user(path, str(path))
        await self._add_nodes()
        await self._show_readings()
        async with server:
            self._write_inside = server.iserver.attribute_service.write
            server.iserver.attribute_service.write = self._write
            self._tell({"event": "ready", "endpoint": server.endpoint.geturl()})
            due = time.monotonic()
            while not stopping.is_set():
                await pause(
                    (due := max(due + self._app.sample_time_s, time.monotonic() + 0.001)) - time.monotonic(), stopping
                )
                self._hardware.write(self._plant, self._hardware.cycle, {})
                await self._settle_mode()
                await self._show_readings()

    async def _add_nodes(self) -> None:
        link, inputs = self._link, self._hardware.state.inputs
        written: dict[Any, tuple[Any, Any]] = {
            link.heartbeat: (0, Types.Int16),
            link.request: (False, Types.Boolean),
            link.epoch: (0, Types.UInt32),
        }
        written |= {node: (inputs[mv], Types.Double) for node, mv in self._mvs.items()} | {
            PERMIT: (True, Types.Boolean)
        }
        written |= {FAULT + tag: ("", Types.String) for tag in link.nodes}
        written |= {SET + tag: (value, Types.Double) for tag, value in inputs.items()}
        flags = [link.remote, *(node for nodes in link.nodes.values() for node in nodes.flags.values())]
        shown: dict[str | None, Any] = {nodes.read: (0.0, Types.Double) for nodes in link.nodes.values()}
        folder = await self._server.nodes.objects.add_folder(ua.NodeId("Simulator", 1), f"1:{self._app.name}")
        for node, (value, kind) in (shown | dict.fromkeys(flags, (False, Types.Boolean)) | written).items():
            if node is None:
                continue
            namespace, _, name = split_node(node)
            if isinstance(namespace, str):
                await self._server.register_namespace(namespace)
            self._ids[node] = own = node_id(node, await self._server.get_namespace_array())
            variable = await folder.add_variable(own, ua.QualifiedName(name, own.NamespaceIndex), value, kind)
            if node in written:
                self._values[node], self._types[node] = value, kind
                await variable.set_writable()
        self._names = {own: node for node, own in self._ids.items()}

    async def _show(self, node: str | None, value: Any) -> None:
        if node is not None:
            status = ua.StatusCode(Codes.BadSensorFailure if value is None else Codes.Good)
            variant = ua.Variant(value, self._types.get(node) if value is not None else None)
            await self._server.write_attribute_value(self._ids[node], ua.DataValue(variant, status, datetime.now(UTC)))

    async def _show_readings(self) -> None:
        hardware = self._hardware
        readings, ages, windup = hardware.read(self._plant), hardware.ages(hardware.cycle), hardware.windup()
        for tag, nodes in self._link.nodes.items():
            if not ages.get(tag):  # a stale reading keeps its timestamp
                await self._show(nodes.read, readings[tag])
            await self._show(nodes.remote, self._remote or not self._link.request)
            await self._show(nodes.no_increase, windup.get(tag) in ("up", "both"))
            await self._show(nodes.no_decrease, windup.get(tag) in ("down", "both"))

    async def _settle_mode(self) -> None:
        """After the watchdog has tripped, remote mode takes a new request."""
        alive = time.monotonic() - self._beat_at <= self._watchdog_s
        if not alive:
            self._asked = False
            if time.monotonic() - self._epoch_at > self._watchdog_s:  # a new epoch comes before its first heartbeat
                self._hardware.epoch = 0
        remote = alive and (self._asked or not self._link.request) and self._values[PERMIT]
        if remote != self._remote:
            self._remote = remote
            self._tell({"event": "remote" if remote else "local" if alive else "watchdog"})
            await self._show(self._link.remote, remote)

    async def _write(self, request: Any, user: Any) -> list[Any]:
        """Takes the place of asyncua's Write service."""
        if not any(item.NodeId in self._names for item in request.NodesToWrite):
            return await self._write_inside(request, user=user)
        await self._settle_mode()
        results = []
        for item in request.NodesToWrite:
            node, value = self._names.get(item.NodeId, ""), item.Value.Value.Value
            results.append(ua.StatusCode(self._refusal(node, item, user) or await self._take(node, value, user)))
            if node in self._mvs:
                move = {"mv": self._mvs[node], "value": value, "epoch": self._hardware.epoch}
                self._tell({"event": "move", **move, "status": results[-1].name})
        await self._settle_mode()
        return results

    def _refusal(self, node: str, item: Any, writer: Writer) -> int | None:
        given = item.Value
        if node not in self._types or item.AttributeId != ua.AttributeIds.Value:
            return Codes.BadNotWritable
        if given.SourceTimestamp or given.ServerTimestamp:
            return Codes.BadWriteNotSupported
        if given.Value.VariantType != self._types[node] or given.Value.is_array:
            return Codes.BadTypeMismatch
        epoch = given.Value.Value if node == self._link.epoch else writer.epoch
        if epoch < self._hardware.epoch and not node.startswith(OWN):
            return Codes.BadInvalidState
        return None

    async def _take(self, node: str, value: Any, writer: Writer) -> int:
        if node in self._mvs:
            return await self._move(node, value)
        try:
            await self._play(node, value)
        except (ValueError, TypeError):
            return Codes.BadOutOfRange
        if node == self._link.epoch:
            if value > self._hardware.epoch:
                self._epoch_at = time.monotonic()
            self._hardware.epoch = writer.epoch = value
        elif node == self._link.heartbeat and value != self._values[node]:
            self._beat_at = time.monotonic()
        elif node == self._link.request and value != self._values[node]:
            self._asked = value
        self._values[node] = value
        await self._show(node, value)
        return Codes.Good

    async def _move(self, node: str, value: float) -> int:
        if not self._remote:
            return Codes.BadInvalidState
        if not abs(value) < 1e30:
            return Codes.BadOutOfRange
        mv, state = self._mvs[node], self._hardware.state
        self._hardware.state = replace(state, inputs=state.inputs | self._hardware.taken(state, {mv: value}))
        if node != self._link.nodes[mv].read:
            await self._show(node, value)
        await self._show_read_back(mv)
        return Codes.Good

    async def _show_read_back(self, mv: str) -> None:
        """A sound read-back follows its MV at once. A spoilt one waits for the plant's next cycle."""
        if self._hardware.faults.get(mv, {}).get("type") in (None, "stuck", "windup"):
            await self._show(self._link.nodes[mv].read, self._hardware.state.inputs[mv])

    async def _play(self, node: str, value: Any) -> None:
        """What a person does to the plant. Raises ValueError or TypeError for a value that does not fit."""
        hardware = self._hardware
        if node.startswith(FAULT):
            tag, fault = node.removeprefix(FAULT), SignalFault(**json.loads(value)) if value else None
            if fault and (cause := fault.misfit(self._app, tag)):
                raise ValueError(cause)
            hardware.give(self._plant, hardware.state, tag, fault.model_dump() if fault else None)
        elif node.startswith(SET):
            tag = node.removeprefix(SET)
            hardware.state = self._plant.set(hardware.state, {tag: value})
            if tag in self._app.mvs:
                await self._show_read_back(tag)
