"""The Celery application that carries jobs. A message is a job's id as JSON, and nothing else."""

import ssl
from functools import cache
from typing import Any

from redis.connection import SSLConnection, parse_url

from plantwide_services.bus.streams import PREFIX

TASK = "plantwide.job"
QUEUE = "jobs"
QUEUE_PREFIX = PREFIX + "celery:"


@cache
def celery_for(redis_url: str) -> Any:
    """Celery is imported here, so that an API that is never given a job does not pay for it."""
    from celery import Celery
    from kombu.utils.url import as_url

    given: dict[str, Any] = dict(parse_url(redis_url))
    account, database = {"user": given.get("username"), "password": given.get("password")}, given.get("db", 0)
    if "path" in given:
        broker = as_url("redis+socket", **account) + f"{given['path'].lstrip('/')}?virtual_host={database}"
    else:
        host = given.get("host", "localhost")
        broker = as_url("redis", f"[{host}]" if ":" in host else host, given.get("port", 6379), **account)
        broker = broker.replace("%5B", "[").replace("%5D", "]") if ":" in host else broker
        broker += str(database)
    tls = {"ssl_cert_reqs": ssl.CERT_REQUIRED} | {key: value for key, value in given.items() if key.startswith("ssl_")}
    app = Celery("plantwide", set_as_current=False, fixups=[])
    app.conf.update(
        broker_url=broker,
        broker_use_ssl=tls if given.get("connection_class") is SSLConnection else False,
        broker_transport_options={"global_keyprefix": QUEUE_PREFIX, "socket_timeout": 5, "socket_connect_timeout": 5},
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        accept_content=["json"],
        task_serializer="json",
        task_default_queue=QUEUE,
        task_ignore_result=True,
        task_publish_retry=False,  # the jobs service sends again whatever has been lost
        task_acks_late=True,  # with no prefetching, so that a busy worker leaves the next job to an idle one
        worker_prefetch_multiplier=1,
        worker_enable_remote_control=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
    )
    return app


def send(redis_url: str, job_id: int) -> bool:
    """False if Redis did not take it."""
    from kombu.exceptions import OperationalError
    from redis.exceptions import RedisError

    app = celery_for(redis_url)
    try:
        with app.connection_for_write() as connection:
            connection.ensure_connection(max_retries=0)
            app.send_task(TASK, [job_id], connection=connection)
    except (OperationalError, RedisError, OSError):
        return False
    return True
