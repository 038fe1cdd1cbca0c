"""Pyomo's output capture redirects the whole process, so two threads in it would hang."""

import threading

CAPTURE_LOCK = threading.RLock()
