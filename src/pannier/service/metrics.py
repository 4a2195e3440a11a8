"""Prometheus metrics and request logging. No label comes from a caller, so the number of series is bounded."""

import functools
from collections.abc import Mapping
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest

from pannier.service.logs import log
from pannier.service.messages import TaskResult, TaskStatus
from pannier.service.processes import Monitor
from pannier.service.store import Store

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BUCKET_SECONDS = (0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 3000)
_METHODS = ("GET", "HEAD", "POST", "DELETE")
_FAULTS = (TaskStatus.BROKEN, TaskStatus.DIED, TaskStatus.NO_CLUSTER, TaskStatus.NO_WORKER)


class Metrics:
    def __init__(self, store: Store, monitor: Monitor) -> None:
        self._store, self._errors_seen = store, 0
        registry = self._registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        timer = functools.partial(Histogram, buckets=_BUCKET_SECONDS, registry=registry)
        gauge = functools.partial(Gauge, registry=registry)
        self._requests = Counter("pannier_requests", "Answers", ["method", "route", "status"], registry=registry)
        self._latency = timer("pannier_request_seconds", "From a request to its answer", ["route"])
        self._work = timer("pannier_work_seconds", "Time in a worker, by how it ended", ["kind", "ending"])
        self._jobs = gauge("pannier_jobs", "Stored jobs", ["status"])
        self._age = gauge("pannier_queue_age_seconds", "Since the oldest queued job was submitted")
        self._room = gauge("pannier_store_room_bytes", "What the job store could still take")
        self._errors = Counter("pannier_store_errors", "Failed uses of the job store", registry=registry)
        gauge("pannier_store_bytes", "The job store's size on disk").set_function(store.database.size)
        gauge("pannier_worker_memory_bytes", "What counts against --max-memory-mb").set_function(monitor.total_bytes)

    def observe_request(self, method: str, route: str, status: int, seconds: float) -> None:
        method = method if method in _METHODS else "other"
        _series(self._requests, method, route, status).inc()
        _series(self._latency, route).observe(seconds)
        log("request", method=method, route=route, status=status, seconds=round(seconds, 4))

    def observe_work(self, kind: str, result: TaskResult, seconds: float) -> None:
        _series(self._work, kind, result.status).observe(seconds)
        if result.status in _FAULTS:
            log("work failed", level="error", kind=kind, ending=result.status, trace=result.trace or result.text)

    async def observe_store(self, counts: Mapping[str, int]) -> None:
        for status, count in counts.items():
            self._jobs.labels(status).set(count)
        self._room.set(await self._store.call(self._store.database.room))

    def text(self, queue_age: float) -> bytes:
        self._age.set(queue_age)
        self._errors.inc(self._store.errors - self._errors_seen)
        self._errors_seen = self._store.errors
        return generate_latest(self._registry)


@functools.cache
def _series(metric: Counter | Histogram, *labels: object) -> Any:
    return metric.labels(*labels)
