"""The queue that all workers share, on Celery over Redis."""

import os
import ssl
from typing import Any
from urllib.parse import quote

from celery import Celery
from kombu.exceptions import OperationalError
from redis import RedisError
from redis.connection import SSLConnection, parse_url

from app.service.context import Context
from app.store.learning import workers

FIT, EVALUATE = "gmcp.fit", "gmcp.evaluate"
_PREFIX = "gmcp:celery:"


class Broker:
    def __init__(self, redis_url: str, context: Context, timeout: float) -> None:
        # Celery would prefer another application's settings in the environment to ours.
        for name in [name for name in os.environ if name.startswith("CELERY_")]:
            del os.environ[name]
        url, tls = _for_celery(redis_url)
        self._context = context
        self._queue: str | None = None
        self.app = Celery("gmcp", broker=url, set_as_current=False)
        self.app.conf.update(
            accept_content=["json"],
            task_serializer="json",
            task_ignore_result=True,
            task_publish_retry=False,
            # A busy worker leaves the next task to an idle one. A lost one is no loss: the sweep finds
            # a fit, and whoever asked for an evaluation does it itself.
            task_acks_late=True,
            worker_prefetch_multiplier=1,
            worker_enable_remote_control=False,
            worker_hijack_root_logger=False,
            worker_redirect_stdouts=False,
            broker_use_ssl=tls,
            broker_connection_retry_on_startup=True,
            broker_connection_max_retries=None,
            broker_channel_error_retry=True,
            broker_transport_options={
                "global_keyprefix": _PREFIX,
                "socket_timeout": timeout,
                "socket_connect_timeout": timeout,
                "max_retries": 0,
            },
        )

    @property
    def queue(self) -> str:
        if self._queue is None:
            with self._context.database.read() as connection:
                self._queue = f"work.{workers.deployment_uid(connection)}"
        return self._queue

    def send(self, task: str, arguments: list[Any], seconds: float) -> bool:
        """False if it surely was not sent. After `seconds`, nobody starts it."""
        cache = self._context.cache
        if cache is None or not cache.is_up():
            return False
        try:
            self.app.send_task(task, arguments, queue=self.queue, expires=seconds)
        except (OperationalError, RedisError, OSError):
            return False
        cache.keep_briefly(_PREFIX + self.queue, f"{_PREFIX}_kombu.binding.{self.queue}")
        return True


def _for_celery(redis_url: str) -> tuple[str, dict[str, Any] | None]:
    """The URL as redis-py understands it, in Kombu's spelling; and its TLS options, verifying by default."""
    parts: dict[str, Any] = dict(parse_url(redis_url))  # type: ignore[no-untyped-call]
    user, password, number = (
        quote(str(parts.get(key) or ""), safe="") for key in ("username", "password", "db")
    )
    login = f"{user}:{password}@" if password else ""
    if "path" in parts:
        return f"redis+socket://{login}{parts['path']}?virtual_host={number or 0}", None
    host, tls = parts.get("host", "localhost"), None
    if parts.get("connection_class") is SSLConnection:
        required = {"none": ssl.CERT_NONE, "optional": ssl.CERT_OPTIONAL}.get(
            parts.get("ssl_cert_reqs", ""), ssl.CERT_REQUIRED
        )
        given = {key: value for key, value in parts.items() if key.startswith("ssl_")}
        tls = {"ssl_check_hostname": required != ssl.CERT_NONE, **given, "ssl_cert_reqs": required}
    return (
        f"redis://{login}{f'[{host}]' if ':' in host else host}:{parts.get('port', 6379)}/{number or 0}",
        tls,
    )
