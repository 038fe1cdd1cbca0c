"""The locks around solvers that are not safe in threads. A forked process finds them free."""

from __future__ import annotations

import os
import threading


class ForkSafeLock:
    """A reentrant lock. Its holder does not exist in a forked child, so the child gets a new one.

    With `delays_fork`, a fork first waits for the holder, whose library has locks of its own.
    """

    def __init__(self, delays_fork: bool = False) -> None:
        self._renew()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew)
            if delays_fork:
                os.register_at_fork(before=self.acquire, after_in_parent=self.release)

    def _renew(self) -> None:
        self._lock = threading.RLock()

    def acquire(self, timeout: float | None = None) -> bool:
        """Take it, unless that takes more than so many seconds."""
        return self._lock.acquire(timeout=-1 if timeout is None else timeout)

    def release(self) -> None:
        """Give it back."""
        self._lock.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *exception: object) -> None:
        self.release()


# Pyomo's output capture redirects the whole process, so two threads in it would hang.
CAPTURE_LOCK = ForkSafeLock()
# Not every casadi build has thread-safe symbolics, and MUMPS keeps global state behind a mutex.
CASADI_LOCK = ForkSafeLock(delays_fork=True)
