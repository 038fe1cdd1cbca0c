"""What all pictures share: lines that differ without colour, plain text, and a legend in sight."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, Any

from pyomo_cournot.errors import CournotError
from pyomo_cournot.results.tables import optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The counts have no common factor, so every dash meets every marker once.
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv*P<>Xphd"
_FILLS = ("none", "full", "left", "bottom")  # tell points apart where no line joins them
LOOKS = len(_DASHES) * len(_MARKERS)
_MOST_MARKERS = 25  # on one line; more would hide its dashes
_MOST_INSIDE = 6  # entries of a legend on top of the data; a longer one goes beside the Axes
_DASH_ROOM = 3.5  # letters' widths in a legend, to show a dash on both sides of its marker
_LEGEND_ROWS = 18  # fill the height of matplotlib's default figure
_LEAST_WIDTH = 0.4  # the share of their width that Axes keep when they make room for a legend


def axes(ax: Any) -> Axes:
    """The user's Axes, or new ones."""
    if ax is None:
        return optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    if not isinstance(ax, optional("matplotlib.axes", "plot").Axes):
        raise CournotError(
            f"ax is a {type(ax).__name__}. Give one matplotlib Axes, or leave it out."
        )
    return ax


def look(ax: Axes) -> dict[str, Any]:
    """A dash and a marker for the next line, unlike those of the lines before it."""
    k = len(ax.lines)
    return {
        "linestyle": _DASHES[k % len(_DASHES)],
        "marker": _MARKERS[k % len(_MARKERS)],
        "fillstyle": _FILLS[k // len(_MARKERS) % len(_FILLS)],
    }


def spaced(points: int) -> range:
    """The points of a line that get a marker."""
    return range(0, points, math.ceil(points / _MOST_MARKERS))


def text(label: Any) -> str:
    """A label that matplotlib neither reads as mathematics nor leaves out of a legend."""
    plain, settings = str(label), optional("matplotlib", "plot").rcParams
    if settings["text.usetex"]:
        return re.sub(r"[\\{}$&#%_^~]", lambda found: rf"\symbol{{{ord(found[0])}}}", plain)
    if settings["text.parse_math"]:
        plain = plain.replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + plain if plain.startswith("_") else plain


def whole_ticks(ax: Axes) -> None:
    """Put the ticks of the horizontal axis at whole numbers."""
    ticker = optional("matplotlib.ticker", "plot")
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )


def legend(ax: Axes, title: str | None = None, *, own_figure: bool = False) -> None:
    """Name the labelled lines. A long legend goes beside the Axes, and inside the figure."""
    handles = ax.get_legend_handles_labels()[0]
    entries = len(handles)
    shared: dict[str, Any] = {"title": title}
    if any(
        isinstance(h, optional("matplotlib.lines", "plot").Line2D) and h.is_dashed()
        for h in handles
    ):
        shared["handlelength"] = _DASH_ROOM
    if entries <= _MOST_INSIDE:
        if entries:
            ax.legend(**shared)
        return
    box = ax.legend(
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=math.ceil(entries / _LEGEND_ROWS),
        fontsize="small",
        frameon=False,
        **shared,
    )
    figure: Any = ax.figure.figure  # the whole figure, also from a subfigure
    needed = box.get_window_extent().x1 - ax.bbox.x1
    if own_figure:
        figure.set_figwidth(figure.get_figwidth() + needed / figure.dpi)
    elif figure.get_layout_engine() is None:
        _narrow(ax, needed)


def _narrow(ax: Axes, pixels: float) -> None:
    """Free so much of the Axes' place in the figure, however often it is asked."""
    spec, now = ax.get_subplotspec(), ax.get_position()
    figure: Any = ax.figure
    whole = (spec.get_position(figure) if spec else now).width
    width = max(whole - pixels / figure.bbox.width, _LEAST_WIDTH * whole)
    ax.set_position((now.x0, now.y0, min(width, now.width), now.height))
    ax.set_in_layout(True)  # or a later tight_layout would pass over it
