"""The Celery side. A message is a ticket: it tells a worker to take whichever task is next in line.

Tasks themselves are rows. So a ticket that is lost, doubled or late does no harm, and the line is fair at the
moment a worker comes free, not at the moment a message was sent.
"""

import logging
import time

from celery import Celery
from kombu.exceptions import KombuError
from redis import Redis, RedisError
from redis.backoff import NoBackoff
from redis.retry import Retry

from raretail_worker.broker_url import broker_urls

QUEUE = "raretail"
TASK = "raretail.work"
# Every claim tops the queue up again, so this many tickets wake any number of workers.
WINDOW = 4
TIMEOUT_SECONDS = 2
QUIET_SECONDS = 0.5  # After a failure, so that requests do not each wait on a broker that is down.

log = logging.getLogger("raretail")


class Tickets:
    def __init__(self, broker_url: str) -> None:
        urls = broker_urls(broker_url)
        self.app = Celery("raretail", broker=urls.celery, set_as_current=False)
        self.app.conf.update(
            task_default_queue=QUEUE,
            task_ignore_result=True,
            task_publish_retry=False,
            # Together, these keep a busy worker from holding a ticket that an idle one could use.
            task_acks_late=True,
            worker_prefetch_multiplier=1,
            worker_enable_remote_control=False,
            worker_hijack_root_logger=False,
            worker_cancel_long_running_tasks_on_connection_loss=False,
            broker_connection_retry_on_startup=True,
            broker_connection_max_retries=None,
            broker_transport_options={
                "socket_connect_timeout": TIMEOUT_SECONDS,
                "socket_keepalive": True,
                "max_retries": 0,
            },
        )
        timeouts = {"socket_timeout": TIMEOUT_SECONDS, "socket_connect_timeout": TIMEOUT_SECONDS}
        self.redis = Redis.from_url(urls.redis, retry=Retry(NoBackoff(), 1), **timeouts)
        self._quiet_until = 0.0
        self._is_down = False

    def is_reachable(self) -> bool:
        try:
            return bool(self.redis.ping())
        except (RedisError, OSError):
            return False

    def top_up(self, waiting: int) -> None:
        """Never fails: if the broker is down, the sweeper calls again."""
        if not waiting or time.monotonic() < self._quiet_until:
            return
        try:
            for _ in range(min(waiting, WINDOW) - self.redis.llen(QUEUE)):
                self.app.send_task(TASK)
            self._is_down = False
        except (RedisError, KombuError, OSError) as error:
            if not self._is_down:
                log.warning("the broker cannot be reached, so jobs wait: %s", error)
            self._quiet_until = time.monotonic() + QUIET_SECONDS
            self._is_down = True

    def close(self) -> None:
        self.redis.close()
        self.app.close()
