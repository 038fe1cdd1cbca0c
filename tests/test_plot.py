"""The pictures hold the right numbers, and keep the user's labels as text."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from pytest import approx

from pyomo_cournot import CournotBlock, CournotError, plot, sweep, verify
from tests.support import small_games as games
from tests.support.solving import place, snapshot, solve


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax, label):
    return next(line for line in ax.lines if label in line.get_label()).get_xydata()


def test_the_profit_curve_and_the_deviation(ax):
    m = games.square_root_game()
    place(m.q, [9, 0])
    before = snapshot(m)
    assert plot.profit(m, 2, ax=ax) is ax and snapshot(m) == before
    q, profit = ax.lines[0].get_data()
    assert profit == approx((7 - q) * q - 4 * np.sqrt(q))
    best = 1.5 + 2**0.5  # where 7 - 2q = 2 / sqrt(q)
    assert drawn(ax, "now")[0] == approx([0, 0])
    assert drawn(ax, "deviation")[0] == approx([best, (7 - best) * best - 4 * best**0.5], rel=1e-3)


def test_a_firm_with_several_plants_runs_the_cheapest_first(ax):
    m = games.undeclared_duopoly()
    m.old = pyo.Var(bounds=(0, 3))
    games.declare(
        m, sales={1: m.q[1] + m.old, 2: m.q[2]}, cost={1: 2 * m.q[1] + m.old, 2: 5 * m.q[2]}
    )
    solve(m)
    q, profit = plot.profit(m, 1, ax, points=9).lines[0].get_data()
    assert profit == approx((14 - q) * q + np.minimum(q, 3), abs=1e-2)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["now"]


def test_one_market_of_several_and_a_constraint(ax):
    m = games.two_markets()
    m.cap = pyo.Constraint(expr=m.q[1, "home"] <= 8)
    solve(m)
    q, profit = plot.profit(m, 1, ax, market="home", points=5).lines[0].get_data()
    assert q.max() == 8 and profit == approx((14 - q) * q + 25, abs=1e-2)


def test_best_responses_jump_where_a_firm_quits(ax):
    m = games.duopoly(cost2=lambda q: 5 * q + pyo.Expr_if(q > 0, 9, 0), bounds=(0, 16))
    plot.best_responses(m, ax, points=20)
    own, rival = drawn(ax, "firm 1").T
    assert own == approx((18 - rival) / 2)
    rival, own = drawn(ax, "firm 2").T
    (gap,) = np.flatnonzero(np.isnan(own))
    assert rival[gap - 1] < 9 < rival[gap + 1]
    assert own[:gap] == approx((15 - rival[:gap]) / 2) and not own[gap + 1 :].any()
    assert drawn(ax, "equilibrium")[0] == approx([7, 4])


def test_convergence_on_new_axes():
    eq = solve(games.duopoly(), method="fixed_step")
    ax = plot.convergence(eq)
    assert ax.get_yscale() == "log"
    assert list(ax.lines[0].get_ydata()) == [step.residual for step in eq.history]
    plt.close(ax.figure)


def test_a_sweep_is_sorted_and_has_gaps_and_a_line_for_each_other_keyword(ax):
    def build(a, b):
        return games.duopoly(lambda q: 6 / a * q, lambda q: b * q)

    outcomes = sweep(build, [{"a": a, "b": b} for a in (3, 0, 1) for b in (4, 5)])
    plot.sweep(outcomes, "a", ax=ax)
    assert drawn(ax, "b=5").ravel() == approx([0, np.nan, 1, 31 / 3, 3, 9], nan_ok=True)
    assert drawn(ax, "no result")[:, 0].tolist() == [0, 0]


def test_labels_stay_text():
    names = ["_hidden", r"$\nosuchcommand$"]

    def build(**scenario):
        m = pyo.ConcreteModel()
        m.q = pyo.Var(names, bounds=(0, 10))
        m.game = CournotBlock(firms=names, sales=m.q, price=games.linear_price, cost=0)
        return m

    m = build()
    axes = Figure().subplots(4)
    plot.convergence(solve(m), axes[0], label=names[0])
    plot.profit(m, names[1], axes[1], points=3)
    plot.best_responses(m, axes[2], points=3)
    plot.sweep(sweep(build, [{names[1]: name} for name in names]), names[1], "sales", axes[3])
    axes[0].figure.draw_without_rendering()  # mathtext would fail here
    assert "_hidden" in axes[0].get_legend().get_texts()[0].get_text()
    assert len(axes[3].get_legend().get_texts()) == 2


def test_bad_arguments(ax):
    m, outcomes = games.duopoly(), sweep(lambda tax: games.duopoly(), [{"tax": 1}])
    place(m.q, [7, 4])
    for call, words in [
        (lambda: plot.profit(m, 3, ax), "no firm 3"),
        (lambda: plot.profit(m, 1, ax, market=1), "without markets"),
        (lambda: plot.profit(m, 1, ax.figure), "matplotlib Axes"),
        (lambda: plot.best_responses(games.two_markets(), ax), "one market each"),
        (lambda: plot.convergence(m, ax), "results.equilibrium"),
        (lambda: plot.convergence(verify(m), ax), "no history"),
        (lambda: plot.sweep(outcomes, "tx", ax=ax), "Did you mean 'tax'"),
        (lambda: plot.sweep(outcomes, "tax", "prize", ax), "Did you mean 'price'"),
    ]:
        with pytest.raises(CournotError, match=words):
            call()


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(CournotError, match=r"needs matplotlib.*report"):
        plot.profit(games.duopoly(), 1)
