"""Which scenarios of a sweep lie on one line, and what a legend calls them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from pyomo_cournot.analysis.sweep import ScenarioOutcome
from pyomo_cournot.errors import shorten

_SAME_DIGITS = 12  # floats that agree to so many digits differ by rounding, as 0.1 + 0.2 and 0.3
_LEAST_DIGITS = 4  # of a number in a legend; it gets more where two would read alike
_LONGEST = 40  # characters of a keyword's value in a legend


def setting(outcome: ScenarioOutcome, key: str) -> Any:
    """A scenario's keyword, or else its label in the index of a DataFrame."""
    return outcome.scenario.get(key, outcome.labels.get(key))


def identity(value: Any) -> Hashable:
    """What the values that count as the same have in common."""
    if isinstance(value, float | np.floating):
        return "nan" if np.isnan(value) else float(f"{value:.{_SAME_DIGITS}g}")
    if isinstance(value, np.ndarray | list | tuple) and np.iterable(value):
        return tuple(map(identity, value))
    return value if isinstance(value, Hashable) else repr(value)


def names(values: Iterable[Any], longest: int | None = None) -> dict[Hashable, str]:
    """By identity, the values as short texts, of which no two are alike."""
    distinct = {identity(value): value for value in values}
    for digits in range(_LEAST_DIGITS, _SAME_DIGITS + 1):
        texts = [rounded(value, digits) for value in distinct.values()]
        if longest:
            texts = [shorten(" ".join(text.split()), longest) for text in texts]
        if len(set(texts)) == len(texts):
            return dict(zip(distinct, texts, strict=True))
    return {
        key: f"{text} (#{k + 1})" for k, (key, text) in enumerate(zip(distinct, texts, strict=True))
    }


def rounded(value: Any, digits: int) -> str:
    """A value as text, with so many significant digits of each float in it."""
    if isinstance(value, float | np.floating):
        whole = len(f"{abs(value):.0f}")  # 25000 reads better than 2.5e+04
        return f"{value + 0.0:.{max(digits, whole) if whole <= _SAME_DIGITS else digits}g}"
    if isinstance(value, np.ndarray | list | tuple) and np.iterable(value):
        return f"({', '.join(rounded(part, digits) for part in value)})"
    return str(value) or "''"


def groups(outcomes: Sequence[ScenarioOutcome], x: str) -> dict[str, list[ScenarioOutcome]]:
    """The outcomes of each line, by its name. Keywords that only follow x make no lines."""
    keywords = dict.fromkeys(key for outcome in outcomes for key in outcome.scenario if key != x)
    columns = {key: [identity(setting(o, key)) for o in outcomes] for key in [x, *keywords]}

    def parts(keys: list[str]) -> list[list[int]]:
        found: dict[Hashable, list[int]] = {}
        for k in range(len(outcomes)):
            found.setdefault(tuple(columns[key][k] for key in keys), []).append(k)
        return list(found.values())

    varied = [key for key in keywords if len(set(columns[key])) > 1]
    chosen: list[str] = []
    for key in sorted(varied, key=lambda key: len(set(columns[key]))):
        split = parts([*chosen, key])
        separates = len(parts([x, *chosen, key])) > len(parts([x, *chosen]))
        leaves_lines = all(len({columns[x][k] for k in part}) > 1 for part in split)
        if separates or leaves_lines or len(split) == len(parts(chosen)):
            chosen.append(key)

    texts = {
        key: names((setting(o, key) for o in outcomes), _LONGEST) for key in varied if key in chosen
    }
    lines = {}
    for part in parts(chosen):
        name = ", ".join(f"{key}={text[columns[key][part[0]]]}" for key, text in texts.items())
        lines[name] = [outcomes[k] for k in part]
    return lines
