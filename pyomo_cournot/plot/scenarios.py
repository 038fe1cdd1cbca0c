"""The picture of a sweep."""

from __future__ import annotations

import datetime
import math
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyomo_cournot.algebra.arrays import Indices, Vector
from pyomo_cournot.analysis import jumps
from pyomo_cournot.analysis.sweep import ScenarioOutcome
from pyomo_cournot.errors import CournotError, shorten, suggest
from pyomo_cournot.plot import style
from pyomo_cournot.plot.groups import groups, identity, names, setting
from pyomo_cournot.results.equilibrium import Equilibrium
from pyomo_cournot.results.tables import optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIGURES = ("price", "sales", "profit")
_Figure = str | Callable[[Equilibrium], Any]


class _Line(NamedTuple):
    key: str | None  # the firm or market, if the figure is a dict
    group: str
    at: list[Any]
    values: Vector
    breaks: Indices  # the points that are not joined to the one before


def sweep(
    outcomes: Iterable[ScenarioOutcome], x: str, y: _Figure = "price", ax: Axes | None = None
) -> Axes:
    """A figure against the scenarios' keyword `x`. An error or a jump leaves a gap.

    `y` is "price", "sales", "profit", or a function of an `Equilibrium` that gives a number, or a
    dict or Series of them. Each combination of the other keywords gets a line.
    """
    optional("matplotlib", "plot.sweep")
    listed = _checked(outcomes, x, y)
    settings = [setting(outcome, x) for outcome in listed]
    ordered = all(map(_is_number, settings)) or all(map(_is_date, settings))
    categories = {} if ordered else names(settings)

    def place(outcome: ScenarioOutcome) -> Any:
        value = setting(outcome, x)
        return value if ordered else style.text(categories[identity(value)])

    lines = list(_lines(groups(listed, x), place, y, ordered))
    own_figure, ax = ax is None, style.axes(ax)
    if not ordered:  # in the order of the scenarios, whichever line has them
        ax.xaxis.update_units([place(outcome) for outcome in listed])
    elif all(isinstance(value, numbers.Integral) for value in settings):
        style.whole_ticks(ax)
    _draw(ax, lines, ordered)
    if failed := [place(outcome) for outcome in listed if outcome.error]:
        foot: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(failed, [0] * len(failed), "x", color="black", label="no result", **foot)
    if _is_date(settings[0]) and ordered:
        dates = optional("matplotlib.dates", "plot")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set(xlabel=style.text(x), ylabel=style.text(_name(y)))
    keyed = any(line.key is not None for line in lines)
    style.legend(ax, _key_title(listed, y) if keyed else None, own_figure=own_figure)
    return ax


def _checked(outcomes: Any, x: str, y: _Figure) -> list[ScenarioOutcome]:
    """The outcomes that have the keyword."""
    listed = list(outcomes) if isinstance(outcomes, Iterable) else []
    if not listed or not all(isinstance(outcome, ScenarioOutcome) for outcome in listed):
        raise CournotError("there are no outcomes to draw. Pass what sweep returned.")
    keywords = list(dict.fromkeys(key for o in listed for key in o.scenario | o.labels))
    if x not in keywords:
        hint = suggest(x, keywords) if keywords else "Give the scenarios a keyword."
        raise CournotError(f"the scenarios have no keyword {x!r}. {hint}")
    if not callable(y) and y not in _FIGURES:
        raise CournotError(f"there is no figure {y!r}. {suggest(y, _FIGURES)}")
    return [outcome for outcome in listed if x in outcome.scenario or x in outcome.labels]


def _is_number(value: Any) -> bool:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)
    return real and math.isfinite(value)


def _is_date(value: Any) -> bool:
    return isinstance(value, datetime.date | np.datetime64) and bool(value == value)


def _coordinate(value: Any) -> float:
    return float(optional("matplotlib.dates", "plot").date2num(value) if _is_date(value) else value)


def _lines(
    grouped: dict[str, list[ScenarioOutcome]],
    place: Callable[[ScenarioOutcome], Any],
    y: _Figure,
    ordered: bool,
) -> Iterator[_Line]:
    for name, group in grouped.items():
        if ordered:
            group = sorted(group, key=lambda outcome: _coordinate(place(outcome)))
        at = [place(outcome) for outcome in group]
        points = [None if outcome.error else outcome.equilibrium for outcome in group]
        figures = [_figures(eq, y) for eq in points]
        keys = list(dict.fromkeys(key for figure in figures for key in figure))
        texts, breaks = names(keys), np.zeros(0, int)
        if ordered:
            along = np.array([_coordinate(value) for value in at])
            shifts = jumps.between_equilibria(along, points)
        for key in keys:
            values = np.array([figure.get(key) for figure in figures], float)
            values[np.isinf(values)] = np.nan
            if ordered:
                breaks = np.flatnonzero(jumps.in_figure(along, values, shifts)) + 1
            yield _Line(None if key is None else texts[identity(key)], name, at, values, breaks)


def _figures(eq: Equilibrium | None, y: _Figure) -> dict[Any, float]:
    if eq is None:
        return {}
    figure = y(eq) if callable(y) else getattr(eq, y)
    keyed = figure if hasattr(figure, "items") else {None: figure}
    try:
        return {key: np.nan if value is None else float(value) for key, value in keyed.items()}
    except (TypeError, ValueError):
        raise CournotError(
            f"y gave {shorten(repr(figure))}. Let it give a number, or a dict of numbers."
        ) from None


def _draw(ax: Axes, lines: list[_Line], joined: bool) -> None:
    """Lines beyond those that can look different are grey, and share an entry of the legend."""
    for k, line in enumerate(lines):
        at = list(line.at)
        for point in line.breaks[::-1]:
            at.insert(point, at[point])
        values = np.insert(line.values, line.breaks, np.nan)
        label = ", ".join(part for part in (line.key, line.group) if part)
        look = style.look(ax)
        if k >= style.LOOKS:
            label = f"{len(lines) - k:,} more" if k == style.LOOKS else ""
            look = {"marker": ".", "color": "0.75", "linewidth": 0.5, "zorder": 1}
        if joined:
            look["markevery"] = np.union1d(style.spaced(len(at)), jumps.ends(values)).tolist()
        else:
            look["linestyle"] = "none"
        ax.plot(at, values, label=style.text(label) or None, **look)


def _name(y: _Figure) -> str:
    if isinstance(y, str):
        return y
    name = getattr(y, "__name__", "")
    return name if name.isidentifier() else "value"


def _key_title(outcomes: list[ScenarioOutcome], y: _Figure) -> str | None:
    """What the keys of the figure are."""
    if callable(y):
        return None
    if y == "price":
        return "market"
    by_market = any(o.equilibrium and isinstance(o.equilibrium.price, dict) for o in outcomes)
    return "(firm, market)" if y == "sales" and by_market else "firm"
