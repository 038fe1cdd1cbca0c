"""Run tasks on an executor so that a worker's death costs only the task that caused it."""

from __future__ import annotations

import uuid
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    as_completed,
    wait,
)
from functools import partial
from typing import Any

from pyomo_cournot.errors import CournotError

Task = Callable[[], Any]
Deliver = Callable[[int, Any], None]


def run_all(tasks: Sequence[Task], executor: Executor | None, deliver: Deliver) -> None:
    """Call `deliver` with each task's number and its result, or the error that took its place.

    On Ctrl-C whatever has finished is delivered, and the rest is cancelled.
    """
    if executor is None:
        for number, task in enumerate(tasks):
            deliver(number, task())
        return
    batch = _Batch(tasks, deliver)
    try:
        batch.together(executor)
        if isinstance(executor, ProcessPoolExecutor):
            batch.in_new_processes(executor)
        else:
            batch.one_by_one(executor)
    finally:
        batch.wind_up()


def results_of(tasks: Sequence[Task], executor: Executor | None) -> list[Any]:
    """The tasks' results in order, with None for one that killed its worker. Errors are raised."""
    results: list[Any] = [None] * len(tasks)

    def deliver(number: int, result: Any) -> None:
        if not isinstance(result, BaseException):
            results[number] = result
        elif not _worker_died(result):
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


def _call(task: Task, token: str) -> Any:
    """The token keeps Dask from answering with what it remembers of an equal call."""
    return task()


def _error(future: Future[Any]) -> BaseException | None:
    return RuntimeError("the executor cancelled it") if future.cancelled() else future.exception()


def _worker_died(error: BaseException | None) -> bool:
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


class _Batch:
    def __init__(self, tasks: Sequence[Task], deliver: Deliver) -> None:
        self.tasks, self.deliver = tasks, deliver
        self.running: dict[Future[Any], int] = {}
        self.suspects: deque[int] = deque()  # lost with a worker, perhaps through another's fault

    def _submit(self, executor: Executor, number: int) -> Future[Any]:
        try:
            future = executor.submit(partial(_call, self.tasks[number], uuid.uuid4().hex))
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

    def together(self, executor: Executor) -> None:
        for number in range(len(self.tasks)):
            self._submit(executor, number)
        for future in as_completed(list(self.running)):
            if _worker_died(_error(future)):
                self.suspects.append(self.running.pop(future))
            else:
                self._collect(future)

    def one_by_one(self, executor: Executor) -> None:
        """Try the suspects again on an executor that replaces its own workers."""
        for number in self.suspects:
            self._collect(wait([self._submit(executor, number)]).done.pop())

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
