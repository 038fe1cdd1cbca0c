"""Pictures of games and results. Each function draws on `ax`, or on new Axes, and returns them."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_cournot.algebra.arrays import Vector
from pyomo_cournot.analysis import profit_curves
from pyomo_cournot.analysis.sweep import ScenarioOutcome
from pyomo_cournot.errors import CournotError, suggest
from pyomo_cournot.game.game import Game
from pyomo_cournot.options import VERIFY_TOL, Options, count
from pyomo_cournot.results.display import position
from pyomo_cournot.results.equilibrium import Equilibrium
from pyomo_cournot.results.tables import optional
from pyomo_cournot.search.multistart import multistart_search
from pyomo_cournot.search.verdict import Ending, judge
from pyomo_cournot.translate.audit.withdrawal import audit, standing, warned
from pyomo_cournot.translate.compile_game import compile_game

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["best_responses", "convergence", "profit", "sweep"]

_FIGURES = ("price", "sales", "profit")
_MOST_LABELS = 12
_SECONDS = 20.0  # for the deviation or the equilibria that a picture marks


def profit(
    model: Any, firm: Any, ax: Axes | None = None, *, market: Any = None, points: int | None = None
) -> Axes:
    """A firm's profit against its sales, with its position and its best deviation marked.

    The rivals stay at the values in the model, and the firm's other choices are at their best.
    The sales are those in `market`, or in all markets together.
    """
    optional("matplotlib", "plot.profit")
    compiled = compile_game(model)
    game, f = compiled.game, position("firm", firm, compiled.firms)
    chosen, where = game.pairs.firm == f, "" if compiled.markets is None else " in all markets"
    if market is not None:
        if compiled.markets is None:
            raise CournotError("the game was declared without markets=. Leave market out.")
        chosen &= game.pairs.market == position("market", market, compiled.markets)
        where = f" in market {market}"
    if not profit_curves.sales_line(game, chosen)[0].any():
        raise CournotError(f"firm {firm!r} has no sales{where} to vary. Choose another.")
    single = (game.owner == f).sum() == 1
    points = count("points", (401 if single else 61) if points is None else points, least=2)
    with np.errstate(all="ignore"):
        x = compiled.feasible_point()
        options = Options(tol=VERIFY_TOL, time_limit=_SECONDS)
        outcome = audit(compiled, judge(game, x, options), options, firm=f)
        best = "a" if warned(outcome) else "best"
        gain, earned = outcome.gain[f], game.profit(game.expand(x))[f]
        here, there = (game.sales(game.expand(y))[chosen].sum() for y in (x, outcome.better))
        deviates = outcome.threshold[f] < gain < np.inf
        marks = np.array([here, there] if deviates else [here])
        curve = profit_curves.profit_curve(game, x, f, chosen, marks, points)

    ax = _axes(ax)
    _curve(ax, *curve)
    ax.plot(here, earned, "o", color="black", label="now", clip_on=False, zorder=4)
    if deviates:
        label = f"{best} deviation, which gains {gain:.3g}"
        ax.plot(there, earned + gain, "*", color="C3", ms=13, label=label, clip_on=False, zorder=4)
        ax.axhline(earned, color="grey", linestyle=":", linewidth=1)
    name = "profit" if game.conduct[f] == 1 else "expected profit"
    ax.set(xlabel=_text(f"sales of firm {firm}{where}"), ylabel=_text(f"{name} of firm {firm}"))
    ax.legend()
    return ax


def best_responses(model: Any, ax: Axes | None = None, *, points: int = 81) -> Axes:
    """A duopoly's best-response curves, with their jumps dotted, and the equilibria found."""
    optional("matplotlib", "plot.best_responses")
    compiled, points = compile_game(model), count("points", points, least=2)
    game = compiled.game
    _check_duopoly(game)
    with np.errstate(all="ignore"):
        options = Options(time_limit=_SECONDS)
        found = standing(compiled, multistart_search(game, options, 10, 0, None), options)
        reached = [game.sales(game.expand(o.x)) for o in found if o.ending is Ending.REACHED]
        crossings, drawn = np.reshape(reached, (-1, 2)), []
        for firm, rival in ((0, 1), (1, 0)):
            given, stepped, _ = profit_curves.sales_grid(
                game, game.pairs.firm == rival, crossings, points
            )
            drawn.append((given, profit_curves.reactions(compiled, firm, given), stepped))

    ax = _axes(ax)
    for firm, curve in enumerate(drawn):
        label = _text(f"best response of firm {compiled.firms[firm]}")
        _curve(ax, *curve, turned=firm == 0, label=label)
    if len(crossings):
        ax.plot(*crossings.T, "o", color="black", label="equilibrium", zorder=4)
    first, second = (_text(f"sales of firm {firm}") for firm in compiled.firms)
    ax.set(xlabel=first, ylabel=second)
    ax.legend()
    return ax


def _check_duopoly(game: Game) -> None:
    if game.firms != 2 or game.pairs.firm.tolist() != [0, 1]:
        raise CournotError(
            f"plot.best_responses needs two firms that sell in one market each, and this game has "
            f"{game.firms} firm(s) in {len(game.price)} market(s). Use plot.profit for one firm."
        )
    sold = [
        np.count_nonzero(profit_curves.sales_line(game, game.pairs.firm == f)[0]) for f in (0, 1)
    ]
    if not all(sold):
        raise CournotError("one firm has no sales to vary. Use plot.profit for the other.")
    shared = game.rows.take(game.row_owner < 0).incidence().col
    on_totals = (shared >= game.totals.start) & (shared < game.totals.stop)
    if game.size > 2 and not on_totals.all():
        raise CournotError(
            "a shared constraint uses the variables of a firm that has several, so a best response "
            "may depend on more than the rival's sales. Write it on the block's total, or use "
            "plot.profit."
        )


def convergence(eq: Equilibrium, ax: Axes | None = None, *, label: Any = None) -> Axes:
    """The residual after each iteration. It rises where a firm escapes to a better strategy."""
    if not isinstance(eq, Equilibrium):
        raise CournotError(
            f"expected an Equilibrium, not a {type(eq).__name__}. Pass results.equilibrium."
        )
    if not eq.history:
        raise CournotError(
            "this point has no history: it took no iterations. Pass one that the loop found."
        )
    ax = _axes(ax)
    # A residual of zero has no place on a logarithmic axis.
    residuals = np.maximum([step.residual for step in eq.history], np.finfo(float).eps)
    ax.semilogy(
        [step.iteration for step in eq.history],
        residuals,
        marker="o" if len(residuals) <= 50 else "",
        markersize=4,
        label=None if label is None else _text(label),
    )
    ax.xaxis.set_major_locator(
        optional("matplotlib.ticker", "plot").MaxNLocator("auto", integer=True, min_n_ticks=1)
    )
    ax.update_datalim([(1, 1.0)])  # so that a single tiny residual still has a scale
    ax.autoscale_view()
    ax.set(xlabel="iteration", ylabel="relative residual")
    if label is not None:
        ax.legend()
    return ax


def sweep(
    outcomes: Iterable[ScenarioOutcome],
    x: str,
    y: str | Callable[[Equilibrium], Any] = "price",
    ax: Axes | None = None,
) -> Axes:
    """A figure against the scenarios' keyword `x`. A scenario with an error leaves a gap.

    `y` is "price", "sales", "profit", or a function of an `Equilibrium` that gives a number or a
    dict of them. Scenarios that differ in other keywords too get a line for each combination.
    """
    listed = list(outcomes) if isinstance(outcomes, Iterable) else []
    if not listed or not all(isinstance(outcome, ScenarioOutcome) for outcome in listed):
        raise CournotError("there are no outcomes to draw. Pass what sweep returned.")
    keywords = list(dict.fromkeys(key for outcome in listed for key in outcome.scenario))
    if x not in keywords:
        hint = suggest(x, keywords) if keywords else "Give the scenarios a keyword."
        raise CournotError(f"the scenarios have no keyword {x!r}. {hint}")
    if not callable(y) and y not in _FIGURES:
        raise CournotError(f"there is no figure {y!r}. {suggest(y, _FIGURES)}")
    listed = [outcome for outcome in listed if x in outcome.scenario]
    numeric = all(isinstance(outcome.scenario[x], numbers.Real) for outcome in listed)
    if numeric:
        listed.sort(key=lambda outcome: outcome.scenario[x])

    ax, named = _axes(ax), False
    groups = _groups(listed, [key for key in keywords if key != x])
    for setting, group in groups.items():
        at = [o.scenario[x] if numeric else _text(o.scenario[x]) for o in group]
        figures = [_figures(outcome, y) for outcome in group]
        for key in dict.fromkeys(key for figure in figures for key in figure):
            label = ", ".join(str(part) for part in (key, setting) if part not in (None, ""))
            values = np.array([figure.get(key) for figure in figures], float)
            style = "o-" if numeric else "o"
            ax.plot(at, values, style, markersize=4, label=_text(label) or None)
            named |= bool(label)
    if failed := [o.scenario[x] if numeric else _text(o.scenario[x]) for o in listed if o.error]:
        foot: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(failed, [0] * len(failed), "x", color="C3", label="no result", **foot)
    ax.set(xlabel=_text(x), ylabel=y if isinstance(y, str) else "")
    if (named or failed) and len(ax.lines) <= _MOST_LABELS:
        ax.legend()
    return ax


def _groups(outcomes: list[ScenarioOutcome], others: list[str]) -> dict[str, list[ScenarioOutcome]]:
    """The outcomes by their other keywords, unless those only move along with the one drawn."""
    varied = [key for key in others if len({str(o.scenario.get(key)) for o in outcomes}) > 1]
    groups: dict[str, list[ScenarioOutcome]] = {}
    for outcome in outcomes:
        setting = ", ".join(f"{key}={outcome.scenario.get(key)}" for key in varied)
        groups.setdefault(setting, []).append(outcome)
    return groups if len(groups) < len(outcomes) else {"": outcomes}


def _figures(outcome: ScenarioOutcome, y: str | Callable[[Equilibrium], Any]) -> dict[Any, Any]:
    if outcome.equilibrium is None or outcome.error:
        return {}
    figure = y(outcome.equilibrium) if callable(y) else getattr(outcome.equilibrium, y)
    return figure if isinstance(figure, dict) else {None: figure}


def _axes(ax: Any) -> Axes:
    if ax is None:
        return optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    if not isinstance(ax, optional("matplotlib.axes", "plot").Axes):
        raise CournotError(
            f"ax is a {type(ax).__name__}. Give one matplotlib Axes, or leave it out."
        )
    return ax


def _text(label: Any) -> str:
    """A label that matplotlib neither reads as mathematics nor leaves out of a legend."""
    text = str(label).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + text if text.startswith("_") else text


def _curve(
    ax: Axes, x: Vector, y: Vector, stepped: bool, turned: bool = False, label: str | None = None
) -> None:
    """Draw y against x, or x against y if `turned`, with each jump as a dotted line."""

    def draw(a: Vector, b: Vector, *style: str, **more: Any) -> Any:
        return ax.plot(*((b, a) if turned else (a, b)), *style, **more)[0]

    if stepped:
        draw(x, y, ".", markersize=10, label=label)
        return
    after = np.flatnonzero(profit_curves.jumps(x, y)) + 1
    a, b = np.insert(x, after, np.nan), np.insert(y, after, np.nan)
    gap = np.pad(np.isnan(b), 1, constant_values=True)
    lonely = np.flatnonzero(gap[:-2] & gap[2:] & ~gap[1:-1]).tolist()
    line = draw(a, b, "-", marker="." if lonely else "", markevery=lonely or None, label=label)
    if turned:  # wider, so that it still shows where the other curve lies on it
        line.set_linewidth(3)
    for k in after:
        draw(x[k - 1 : k + 1], y[k - 1 : k + 1], ":", color=line.get_color(), linewidth=1)
