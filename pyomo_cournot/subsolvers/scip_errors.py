"""SCIP writes its error messages to the process's stderr, past any model's `hideOutput`.

PySCIPOpt has no switch for them, so SCIP's own is called. Redirecting the file descriptor instead
would swallow what other threads print.
"""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

_searches: list[None] = []  # an entry for each that is running, in any thread


@cache
def _library() -> Any:
    """The SCIP that PySCIPOpt loaded, or None. On Windows its symbols are only in its own DLL."""
    from pyscipopt import scip

    module = Path(scip.__file__)
    for path in (module, *module.parents[1].glob("pyscipopt.libs/*scip*.dll"), "libscip"):
        with suppress(OSError):
            library = ctypes.PyDLL(str(path))
            if hasattr(library, "SCIPmessageSetErrorPrinting"):
                return library
    return None


@contextmanager
def errors_hidden() -> Iterator[None]:
    """No error of SCIP's is printed meanwhile. The user's own models print theirs afterwards."""
    library = _library()
    if library is None:
        yield
        return
    _searches.append(None)
    try:
        library.SCIPmessageSetErrorPrinting(None, None)
        yield
    finally:
        _searches.pop()
        if not _searches:
            library.SCIPmessageSetErrorPrintingDefault()
        if _searches:  # another thread may have begun between those two lines
            library.SCIPmessageSetErrorPrinting(None, None)
