"""A worker that dies costs only its own task, in every call that takes an executor."""

import multiprocessing
import os
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest

from pyomo_cournot import CournotError, compare, equilibria, sweep
from pyomo_cournot.executors import results_of
from tests.support.small_games import duopoly


class LosesTasks(ThreadPoolExecutor):
    """Its worker dies on the tasks with these numbers, counted as they are submitted."""

    def __init__(self, *fatal):
        super().__init__(1)
        self.fatal, self.submitted = fatal, -1

    def submit(self, task):
        self.submitted += 1
        if self.submitted not in self.fatal:
            return super().submit(task)
        future = Future()
        future.set_exception(BrokenExecutor())
        return future


def test_only_the_task_that_kills_its_process_is_lost():
    tasks = [partial(abs, -1), partial(os._exit, 3), partial(abs, -3)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert results_of(tasks, pool) == [1, None, 3]


def test_an_error_of_a_task_is_raised():
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="literal"):
        results_of([partial(int, "x")], pool)


def test_equilibria_goes_on_without_a_lost_batch():
    with LosesTasks(0, 2) as pool, pytest.warns(UserWarning, match="1 of 2 batches"):
        (found,) = equilibria(duopoly(), starts=12, executor=pool)
    assert found.sales == pytest.approx({1: 7, 2: 4})


def test_compare_records_a_lost_attempt():
    with LosesTasks(1, 3) as pool:
        attempts = compare(duopoly(), starts=1, executor=pool).attempts
    assert [attempt.success for attempt in attempts] == [True, False, True]
    assert "died" in attempts[1].status


@pytest.mark.parametrize("executor", [2, ThreadPoolExecutor])
def test_what_is_no_executor_is_refused_alike(executor):
    for call in (partial(equilibria, duopoly()), partial(compare, duopoly())):
        with pytest.raises(CournotError, match="executor"):
            call(executor=executor)
    with pytest.raises(CournotError, match="executor"):
        sweep(duopoly, [{}], executor)
