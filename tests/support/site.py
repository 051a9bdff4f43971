"""The platform on a Redis and a PostgreSQL of its own, with further replicas of its services."""

import subprocess
from contextlib import suppress
from pathlib import Path

import msgpack
import psutil
import redis

from plantwide_services.bus.live import DEPLOYMENTS, AppKeys, app_keys
from plantwide_services.bus.streams import PRESENCE
from plantwide_services.runtime.deployment import Deployment
from tests.support.platform import PLANTWIDE, Up, environment, still_running
from tests.support.servers import PostgresServer, RedisServer, free_port, wait_until


class Site(Up):
    """Starts its Redis, which keeps an append-only file, and makes a database on a running PostgreSQL."""

    def __init__(self, folder: Path, postgres: PostgresServer, *arguments, **options):
        self.postgres, self.redis_server = postgres, RedisServer(folder, durable=True)
        self.redis_server.start()
        self.redis = self.redis_server.client()
        self._extras: list[tuple[str, subprocess.Popen]] = []
        urls = {"redis_url": self.redis_server.url, "database_url": postgres.new_database()}
        super().__init__(folder, *arguments, **urls, **options)

    def __exit__(self, *_):
        try:
            self.drop_extras()
            super().__exit__()
        finally:
            self.redis_server.stop()

    def add(self, *services):
        """One more replica of each, started the way Compose or Kubernetes would."""
        self._start(services)
        self.revive()

    def _start(self, services):
        for service in services:
            settings = environment(**self.settings, http_port=free_port()) | self.variables
            with self._log.open("a") as log:
                self._extras.append(
                    (
                        service,
                        subprocess.Popen(
                            [PLANTWIDE, "serve", service], env=settings, stderr=log, start_new_session=True
                        ),
                    )
                )

    def revive(self):
        """Replace the added replicas that have ended, as `up` does its own, and wait until all are at work."""

        def complete():
            ended = [service for service, process in self._extras if process.poll() is not None]
            self._extras = [(service, process) for service, process in self._extras if process.returncode is None]
            self._start(ended)
            wanted = [service for service, _ in self._extras]
            return self.is_ready() and all(len(self.instances(each)) > wanted.count(each) for each in wanted)

        wait_until(complete, "the replicas")

    def drop_extras(self) -> list[int]:
        extras, self._extras = self._extras, []
        for _, process in extras:
            process.terminate()
        return [process.wait(60) for _, process in extras]

    def instances(self, service) -> dict[str, psutil.Process]:
        """The living processes of a service that have announced themselves, by their names on the bus."""
        added = [psutil.Process(process.pid) for _, process in self._extras if process.returncode is None]
        by_port = {}
        for process in still_running([*psutil.Process(self.process.pid).children(), *added]):
            with suppress(psutil.Error):
                if service in process.cmdline():
                    listening = (each for each in process.net_connections() if each.status == psutil.CONN_LISTEN)
                    by_port |= {each.laddr.port: process for each in listening}
        with suppress(redis.RedisError):
            peers = sorted(map(msgpack.unpackb, self.redis.hvals(PRESENCE)), key=lambda peer: peer["seen_at"])
            latest = {peer["port"]: peer["instance"] for peer in peers if peer["service"] == service}
            return {instance: by_port[port] for port, instance in latest.items() if port in by_port}
        return {}

    def keys(self, name) -> AppKeys:
        return app_keys(Deployment.model_validate_json(self.redis.hget(DEPLOYMENTS, name)).id)

    def coordinator_of(self, name) -> psutil.Process:
        lease = self.keys(name).lease
        return wait_until(lambda: self.instances("coordinator").get((self.redis.get(lease) or b"").decode()), "a lease")
