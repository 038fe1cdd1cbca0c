"""What a Dask cluster needs beyond `concurrent.futures`: it retries, and it waits for ever."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Any

PATIENCE = 20.0  # seconds without any worker; a nanny restarts one in a few


class KilledWorker(BrokenExecutor):
    """The worker died while it ran this task. Dask's own error for that has the same name."""


class NoWorkersError(Exception):
    """The cluster lost all its workers, and none came back."""


def is_dask(executor: Any) -> bool:
    """Whether this is the executor of a Dask client."""
    return any(cls.__module__ == "distributed.cfexecutor" for cls in type(executor).__mro__)


def call_once(task: Callable[[], Any], token: str) -> Any:
    """Run a task on a worker, unless it was begun before and never ended.

    Dask hands such a task to one worker after another, and by default lets it kill four.
    """
    from distributed import Event

    begun = Event(f"cournot-{token}")
    try:
        if begun.is_set():
            raise KilledWorker("the worker died while it ran this task")
        begun.set()
        return task()
    finally:
        begun.clear()


class Watch:
    """Tells when a cluster has run out of workers."""

    def __init__(self, executor: Any) -> None:
        self._client = executor._client
        self._had_workers = False
        self._last_hope = time.monotonic()

    def deserted(self) -> bool:
        """Whether there has long been no worker, and no reason to expect one."""
        try:
            hopeful = self._has_or_expects_workers()
        except Exception:  # the scheduler is gone too, which Dask reports in many ways
            hopeful = False
        if hopeful:
            self._last_hope = time.monotonic()
        return time.monotonic() - self._last_hope > PATIENCE

    def _has_or_expects_workers(self) -> bool:
        if self._client.nthreads():
            self._had_workers = True
            return True
        adaptive = getattr(self._client.cluster, "_adaptive", None)
        if adaptive is not None and adaptive.periodic_callback is not None:
            return True
        # A cluster that has lost no worker may be waiting for its first in a job queue.
        events = (event for _, event in self._client.get_events("all"))
        lost = any(e.get("action") == "remove-worker" and not e.get("expected") for e in events)
        return not (lost or self._had_workers)
