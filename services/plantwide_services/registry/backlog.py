"""Metrics that must stay visible when the service they are about is down, so the registry reads them from Redis."""

from collections import Counter

from prometheus_client.core import REGISTRY, GaugeMetricFamily

from plantwide.coordination import Mode
from plantwide_services.bus.live import RECORDS, Live
from plantwide_services.bus.streams import Bus, entry_time, queue_key
from plantwide_services.runtime.deployment import request_in_force
from plantwide_services.runtime.metrics import Computed
from plantwide_services.runtime.names import ServiceName

_QUEUES = [name.value for name in ServiceName if name not in ("api", "coordinator", "historian")]


class Backlog:
    """While Redis is down, the platform's series go. The applications' stay, and show that their cycles stall."""

    def __init__(self, bus: Bus, live: Live) -> None:
        self._bus, self._live = bus, live
        self._platform: list[GaugeMetricFamily] = []
        self._applications: list[GaugeMetricFamily] = []
        REGISTRY.register(Computed(lambda: self._platform + self._applications))

    async def measure(self) -> None:
        platform = []
        try:
            platform = await self._measure_platform()
        finally:
            self._platform = platform
        self._applications = await self._measure_applications()

    async def _measure_platform(self) -> list[GaugeMetricFamily]:
        redis = self._bus.redis
        instances = GaugeMetricFamily("plantwide_service_instances", "Instances ready for work", labels=["kind"])
        present = Counter(peer.service for peer in await self._bus.peers())
        for name in ServiceName:
            instances.add_metric([name.value], present[name.value])
        queued = GaugeMetricFamily("plantwide_queue_requests", "Requests waiting or being served", labels=["queue"])
        for queue in _QUEUES:
            queued.add_metric([queue], await redis.xlen(queue_key(queue)))
        oldest = await redis.xrange(RECORDS, count=1)
        lag_s = max(self._bus.now() - entry_time(oldest[0][0]), 0) if oldest else 0
        backlog = await redis.xlen(RECORDS)
        return [
            instances,
            queued,
            GaugeMetricFamily("plantwide_historian_backlog_records", "Records not yet in the database", backlog),
            GaugeMetricFamily("plantwide_historian_lag_seconds", "Age of the oldest of those records", lag_s),
        ]

    async def _measure_applications(self) -> list[GaugeMetricFamily]:
        def family(name: str, text: str, *labels: str) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"plantwide_{name}", text, labels=["application", *labels])

        last = family("last_cycle_timestamp_seconds", "When the latest cycle began")
        period = family("cycle_period_seconds", "Wall-clock time expected between cycles")
        requested = family("requested_mode", "1 for the mode that is asked for", "mode")
        shed = family("shed", "1 from a drop to standby until an operator asks for a mode")
        for deployment in await self._live.deployments():
            name, progress = deployment.name, (await self._live.status(deployment.id)).progress
            if progress.recorded_at:
                last.add_metric([name], progress.recorded_at)
                period.add_metric([name], progress.period_s)
            wanted, _ = request_in_force(deployment, progress)
            for mode in Mode:
                requested.add_metric([name, mode.value], mode == wanted)
            shed.add_metric([name], deployment.mode_revision == progress.shed_revision)
        return [last, period, requested, shed]
