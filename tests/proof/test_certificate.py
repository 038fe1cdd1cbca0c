"""What `verify` says of points whose nature is known."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotBlock, CournotError, verify
from testbed.search import maximise
from tests.support.small_games import capped_duopoly, duopoly, market, square_root_game
from tests.support.solving import levels, place, run, snapshot, solve

# Firm 2's best output against 9 in the square-root game, and what it earns there.
ENTRY = 1.5 + np.sqrt(2)
ENTRY_GAIN = (7 - ENTRY) * ENTRY - 4 * np.sqrt(ENTRY)


def verify_at(m, *outputs, **options):
    place(m.q, outputs)
    return verify(m, **options)


def test_an_equilibrium_is_global_with_thresholds_that_scale_with_revenue():
    eq = verify_at(duopoly(), 7, 4)
    assert eq.kind == "global"
    assert not eq.deviation
    assert eq.regret_threshold == pytest.approx({1: 63e-7, 2: 49.5e-7})
    assert all(0 <= eq.regret[f] <= eq.regret_threshold[f] for f in (1, 2))
    assert eq.max_regret == max(eq.regret.values())


def test_a_point_off_the_equilibrium_has_each_firms_better_strategy():
    eq = verify_at(duopoly(), 6, 4)
    assert eq.kind == "none"
    assert {f: d.gain for f, d in eq.deviation.items()} == pytest.approx({1: 1, 2: 0.25})
    assert eq.deviation[1].values["q[1]"] == pytest.approx(7, abs=1e-3)
    assert eq.regret[1] >= 1
    assert eq.regret[2] >= 0.25


def test_the_square_root_game_has_a_global_and_a_local_equilibrium():
    assert solve(square_root_game()).sales == pytest.approx({1: 7, 2: 4})
    assert verify_at(square_root_game(), 7, 4).kind == "global"
    eq = verify_at(square_root_game(), 9, 0)
    assert eq.kind == "local"
    assert list(eq.deviation) == [2]
    assert eq.deviation[2].gain == pytest.approx(ENTRY_GAIN)
    assert eq.deviation[2].values["q[2]"] == pytest.approx(ENTRY, abs=1e-3)
    assert eq.regret[2] >= ENTRY_GAIN - 1e-12


def test_the_summary_says_who_would_deviate_to_where_and_for_how_much():
    summary = str(verify_at(square_root_game(), 9, 0))
    for part in ("local", "q[2]", "2.91", "5.0"):
        assert part in summary


def test_a_radius_limits_the_regret_and_the_kind():
    near = verify_at(square_root_game(), 9, 0, radius=0.1)
    assert near.kind == "local"
    assert near.regret[2] <= near.regret_threshold[2]
    wide = verify_at(square_root_game(), 9, 0, radius=2)
    assert wide.deviation[2].gain == pytest.approx(10 - 4 * np.sqrt(2))
    assert 10 - 4 * np.sqrt(2) - 1e-12 <= wide.regret[2] < ENTRY_GAIN
    assert verify_at(square_root_game(), 7, 4, radius=1).kind == "local"


def test_a_profitable_well_of_width_one_in_ten_thousand_is_found():
    m = duopoly(lambda q: 2 * q - 20 * pyo.exp(-(((q - 3.21) / 1e-4) ** 2)), bounds=(0, 10))
    eq = verify_at(m, 7, 4)
    assert eq.kind == "local"
    assert eq.deviation[1].gain == pytest.approx((14 - 3.21) * 3.21 + 20 - 49, abs=1e-4)
    assert solve(m).sales == pytest.approx({1: 3.21, 2: (15 - 3.21) / 2})


def two_plants(cost):
    m = pyo.ConcreteModel()
    m.q = pyo.Var([1, 2], bounds=(0, 5))
    m.game = CournotBlock(
        firms=["only"],
        sales=lambda m, f: m.q[1] + m.q[2],
        price=lambda m, Q: 20 - Q,
        cost=lambda m, f: cost(m.q[1], m.q[2]),
    )
    return m


def test_a_deviation_that_needs_two_variables_at_once_is_found():
    m = two_plants(lambda a, b: 25 * (a + b) - 8 * a * b)
    eq = verify_at(m, 0, 0)
    assert eq.kind == "local"
    assert eq.deviation["only"].gain == pytest.approx(50)
    solve(m)
    assert levels(m.q) == pytest.approx([5, 5])


def test_a_saddle_of_a_firms_profit_is_only_stationary():
    m = two_plants(lambda a, b: 12 * (a + b) - (a - b) ** 2 / 2)
    assert verify_at(m, 2, 2).kind == "stationary"


def test_a_convex_coupled_cost_is_proved_without_a_search():
    m = two_plants(lambda a, b: 2 * (a + b) + a**2 + a * b + b**2)
    eq = solve(m)
    assert levels(m.q) == pytest.approx([18 / 7] * 2)
    assert (eq.kind, eq.searches) == ("global", 0)


def monopoly_with_profit(profit):
    return market([lambda q: (20 - q) * q - profit(q - 5)], bounds=(0, 10))


PROFITS = {
    "minimum": (lambda d: d**2, "stationary"),
    "flat minimum": (lambda d: d**4, "stationary"),
    "inflection": (lambda d: d**3, "stationary"),
    "flat local maximum": (lambda d: d**6 / 4 - d**4, "local"),
    "flat global maximum": (lambda d: -(d**4), "global"),
}


@pytest.mark.parametrize(("profit", "kind"), PROFITS.values(), ids=PROFITS)
def test_points_with_zero_marginal_profit_are_told_apart(profit, kind):
    eq = verify_at(monopoly_with_profit(profit), 5)
    assert eq.kind == kind
    assert eq.regret[1] >= profit(5)


def test_the_local_target_leaves_a_minimum_of_profit():
    m = monopoly_with_profit(lambda d: d**2)
    place(m.q, [5])
    assert solve(m, target="local").profit == pytest.approx({1: 25})


def test_a_gain_far_along_a_variable_without_an_upper_bound_is_found():
    m = market([lambda q: 2 * q - 2e6 * pyo.exp(-(((q - 1000) / 10) ** 2))])
    eq = verify_at(m, 9)
    assert eq.kind == "local"
    assert eq.regret[1] >= eq.deviation[1].gain >= 2e6 - 982 * 1000 - 81


def test_a_generalised_equilibrium_is_global_but_not_variational():
    eq = verify_at(capped_duopoly(), 5, 3)
    assert (eq.kind, eq.variational) == ("global", False)
    eq = verify_at(capped_duopoly(), 5.5, 2.5)
    assert (eq.kind, eq.variational) == ("global", True)


def test_a_warm_start_moves_on_to_the_variational_equilibrium():
    m = capped_duopoly()
    place(m.q, [5, 3])
    assert solve(m, warmstart=True).sales == pytest.approx({1: 5.5, 2: 2.5})


def test_a_deviation_respects_the_room_that_rivals_leave():
    eq = verify_at(capped_duopoly(), 2, 4)
    assert eq.deviation[1].values["q[1]"] == pytest.approx(4)
    assert eq.deviation[1].gain == pytest.approx(40 - 24)


def test_an_infeasible_point_is_no_equilibrium():
    assert verify_at(capped_duopoly(), 7, 4).kind == "none"
    assert verify_at(duopoly(bounds=(0, 5)), 7, 4).kind == "none"


def test_regret_is_measured_in_the_profit_that_the_firm_expects():
    eq = verify_at(duopoly(conduct={1: 1, 2: 0.5}), 7, 4)
    assert {f: d.gain for f, d in eq.deviation.items()} == pytest.approx({2: 2})


def test_verify_neither_trusts_the_total_nor_changes_the_model():
    m = duopoly()
    place(m.q, [7, 4])
    m.game.total.value = 99
    before = snapshot(m)
    eq = verify(m.game)
    assert (eq.kind, eq.price) == ("global", pytest.approx(9))
    assert snapshot(m) == before


def test_verify_refuses_a_variable_without_a_value():
    m = duopoly()
    m.q[1].value = 7
    with pytest.raises(CournotError, match=r"q\[2\]"):
        verify(m)


def test_a_function_that_scip_lacks_is_proved_otherwise_or_named():
    m = two_plants(lambda a, b: 4 * (a + b) + 9 * pyo.atan(a * b))
    results = run(m)
    eq = results.equilibrium
    best = maximise(
        lambda a, b: (16 - a - b) * (a + b) - 9 * np.arctan(a * b), [np.linspace(0, 5, 101)] * 2
    )
    assert best - eq.profit["only"] <= eq.regret["only"] + 1e-11
    assert eq.kind == "global" or "atan" in results.solver.message
