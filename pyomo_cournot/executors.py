"""Run tasks on an executor so that a worker's death costs only the task that caused it."""

from __future__ import annotations

import queue
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from functools import partial
from typing import Any

from pyomo_cournot.dask_cluster import NoWorkersError, Watch, call_once, is_dask
from pyomo_cournot.errors import CournotError

Task = Callable[[], Any]
Deliver = Callable[[int, Any], None]

_POLL_SECONDS = 1.0  # without a result, after which a Dask cluster is asked for its workers


def run_all(tasks: Sequence[Task], executor: Executor | None, deliver: Deliver) -> None:
    """Call `deliver` with each task's number and its result, or the error that took its place.

    On Ctrl-C whatever has finished is delivered, and the rest is cancelled.
    """
    if executor is None:
        for number, task in enumerate(tasks):
            deliver(number, task())
        return
    batch = _Batch(tasks, deliver, Watch(executor) if is_dask(executor) else None)
    try:
        batch.together(executor)
        if isinstance(executor, ProcessPoolExecutor):
            batch.in_new_processes(executor)
        else:
            batch.one_by_one(executor)
    finally:
        batch.wind_up()


def results_of(tasks: Sequence[Task], executor: Executor | None) -> list[Any]:
    """The tasks' results in order, with None for one that lost its worker. Errors are raised."""
    results: list[Any] = [None] * len(tasks)

    def deliver(number: int, result: Any) -> None:
        if not isinstance(result, BaseException):
            results[number] = result
        elif not (_worker_died(result) or isinstance(result, NoWorkersError)):
            raise result

    run_all(tasks, executor, deliver)
    return results


def check_executor(executor: Any) -> None:
    """Refuse what is neither None nor a `concurrent.futures` executor."""
    if hasattr(executor, "get_executor"):
        raise CournotError("the executor is a Dask client. Give client.get_executor().")
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise CournotError(
            f"the executor is a {type(executor).__name__}. Give a concurrent.futures executor."
        )


def _error(future: Future[Any]) -> BaseException | None:
    return RuntimeError("the executor cancelled it") if future.cancelled() else future.exception()


def _worker_died(error: BaseException | None) -> bool:
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


class _Batch:
    def __init__(self, tasks: Sequence[Task], deliver: Deliver, watch: Watch | None) -> None:
        self.tasks, self.deliver, self.watch = tasks, deliver, watch
        self.deserted = False
        self.running: dict[Future[Any], int] = {}
        self.suspects: deque[int] = deque()  # lost with a worker, perhaps through another's fault
        self.deaths: dict[int, BaseException | None] = {}  # by suspect, how it was lost

    def _submit(self, executor: Executor, number: int) -> Future[Any]:
        task = self.tasks[number]
        if self.watch:  # the token also keeps Dask from answering with what it remembers
            task = partial(call_once, task, uuid.uuid4().hex)
        try:
            future = executor.submit(task)
        except Exception as error:
            future = Future()
            future.set_exception(error)
        self.running[future] = number
        return future

    def _collect(self, future: Future[Any]) -> None:
        error = _error(future)
        if isinstance(error, KeyboardInterrupt):  # a terminal sends Ctrl-C to the workers too
            raise KeyboardInterrupt
        self.deliver(self.running[future], future.result() if error is None else error)
        del self.running[future]

    def _as_finished(self) -> Iterator[Future[Any]]:
        """The running tasks as they end, for as long as there is a worker to run them."""
        finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        for future in list(self.running):
            future.add_done_callback(finished.put)
        while self.running:
            try:
                future = finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                if self.watch and self.watch.deserted():
                    self._give_up()
            else:
                yield future

    def _give_up(self) -> None:
        self.deserted = True
        for future in list(self.running):
            if future.cancel():
                error = NoWorkersError("the cluster has no worker left to run this task")
                number = self.running.pop(future)
                self.deliver(number, self.deaths.get(number, error))
            else:
                self._collect(future)

    def together(self, executor: Executor) -> None:
        for number in range(len(self.tasks)):
            self._submit(executor, number)
        for future in self._as_finished():
            if _worker_died(_error(future)):
                self.suspects.append(self.running.pop(future))
                self.deaths[self.suspects[-1]] = _error(future)
            else:
                self._collect(future)

    def one_by_one(self, executor: Executor) -> None:
        """Try the suspects again on an executor that replaces its own workers."""
        for number in self.suspects:
            if self.deserted:
                self.deliver(number, self.deaths[number])
                continue
            self._submit(executor, number)
            for future in self._as_finished():
                self._collect(future)

    def in_new_processes(self, broken: Any) -> None:
        """Try the suspects again in pools of one process, where a death has only one cause."""
        settings = broken._mp_context, broken._initializer, broken._initargs
        idle: list[Executor] = []
        busy: dict[Future[Any], Executor] = {}
        try:
            while self.suspects or busy:
                while self.suspects and len(busy) < broken._max_workers:
                    pool = idle.pop() if idle else ProcessPoolExecutor(1, *settings)
                    busy[self._submit(pool, self.suspects.popleft())] = pool
                for future in wait(busy, return_when=FIRST_COMPLETED).done:
                    self._collect(future)
                    if _worker_died(_error(future)):
                        busy.pop(future).shutdown()
                    else:
                        idle.append(busy.pop(future))
        finally:
            for pool in (*idle, *busy.values()):
                pool.shutdown(wait=not busy, cancel_futures=True)

    def wind_up(self) -> None:
        for future, number in self.running.items():
            if not future.cancel() and future.done() and _error(future) is None:
                self.deliver(number, future.result())
