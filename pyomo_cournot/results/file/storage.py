"""A JSON document on disk: written all at once or not at all, and read with suspicion."""

from __future__ import annotations

import contextlib
import json
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_cournot.errors import CournotError, shorten
from pyomo_cournot.results.file import FORMAT

_DEEPEST = 64  # brackets within brackets: twice what a label may have, and far from Python's limit
_HEAD = 4096  # bytes that show whether a file can be JSON, before the rest is read
_FOREIGN = "it is not a saved equilibrium. Give a file that Equilibrium.save wrote"


class UnreadableError(Exception):
    """What is wrong with a file's contents, as the end of a sentence."""


class FileError(CournotError, OSError):
    """The system would not read or write a file."""


class MissingFileError(FileError, FileNotFoundError):
    """A file or its folder does not exist."""


def as_path(path: Any) -> Path:
    """The path that a user gave."""
    name = os.fsdecode(path) if isinstance(path, str | bytes | os.PathLike) else ""
    if not name or "\0" in name:
        raise CournotError(f'{shorten(repr(path))} is no path. Give one such as "result.json".')
    return Path(os.path.expanduser(name))


@contextlib.contextmanager
def _reported(action: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else FileError
        raise kind(f"cannot {action} {path}: {error.strerror or error}. Check the path.") from error


def write(path: Path, document: dict[str, Any]) -> None:
    """Write beside the file, and put that in its place once it is whole."""
    with _reported("save to", path):
        target = Path(os.path.realpath(path))  # so that a link stays a link
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise PermissionError("it is not a file that may be written")
        draft = target.with_name(f".cournot-{secrets.token_hex(8)}.tmp")
        try:
            # Half a surrogate pair has no UTF-8, and its escape in Python is also JSON's.
            with draft.open("x", encoding="utf-8", errors="backslashreplace", newline="") as file:
                file.writelines(_pieces(document, ""))
                file.write("\n")
                file.flush()
                os.fsync(file.fileno())
            with contextlib.suppress(OSError):  # no earlier file, or a disk without permissions
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)


def _pieces(value: Any, indent: str) -> Iterator[str]:
    """JSON with a line for each key, and so for each column of a table."""
    if not isinstance(value, dict):
        yield json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
        return
    yield "{"
    for k, (key, item) in enumerate(value.items()):
        yield f'{"," if k else ""}\n{indent}  "{key}": '
        yield from _pieces(item, indent + "  ")
    yield f"\n{indent}}}"


def read(path: Path) -> dict[str, Any]:
    """The document in a file of our format, in any encoding that JSON has had."""
    with _reported("open", path), path.open("rb") as file:
        head = file.read(_HEAD)
        encoding = json.detect_encoding(head)
        start = head.decode(encoding, "ignore").lstrip("\ufeff \t\r\n")
        if not start and len(head) < _HEAD:
            raise UnreadableError("it is empty. Save the result again")
        if start[:1] not in ("", "{"):
            raise UnreadableError(_FOREIGN)
        content = head + file.read()
    try:
        text = content.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        raise UnreadableError(
            f"it is not {error.encoding.upper()} text at byte {error.start:,}. It was cut short, "
            "or saved in another encoding: convert it to UTF-8"
        ) from None
    if _depth(text) > _DEEPEST:
        raise UnreadableError(f"it is nested over {_DEEPEST} deep, so {_FOREIGN}")
    try:
        document = json.loads(text, object_pairs_hook=_object, parse_constant=_constant)
    except ValueError as error:
        raise UnreadableError(
            f"it is cut short, damaged or not JSON ({shorten(error)}). Use an intact copy"
        ) from None
    if document.get("format") != FORMAT:
        raise UnreadableError(_FOREIGN)
    return document


def _depth(text: str) -> int:
    """How deep the brackets go. The parser recurses, so it must not be the one to find out."""
    unescaped = text.encode().replace(b"\\\\", b"").replace(b'\\"', b"")
    others = bytes(set(range(256)) - set(b'"[]{}'))
    marks = np.frombuffer(unescaped.translate(bytes.maketrans(b"{}", b"[]"), others), np.uint8)
    brackets = marks[~np.logical_xor.accumulate(marks == ord('"'))]
    steps = (brackets == ord("[")).astype(np.int8) - (brackets == ord("]"))
    return int(steps.cumsum(dtype=np.int32).max(initial=0))


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        raise ValueError("an object has the same key twice")
    return found


def _constant(token: str) -> None:
    raise ValueError(f"it has a bare {token}")
