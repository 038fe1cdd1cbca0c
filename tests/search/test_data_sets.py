"""A quick sample of the lot-sizing, valve-point and fleet games. The benchmarks run them all."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cournot import verify
from testbed import fleet, lot_sizing, valve_point
from tests.support.solving import solve


def assert_confirmed(eq, gains, m):
    """The point is feasible, and the independent gains are within the proved regrets."""
    assert eq.kind == "global"
    for constraint in m.component_data_objects(pyo.Constraint, descend_into=False):
        assert constraint.slack() >= -1e-6
    for firm, gain in enumerate(gains):
        threshold = eq.regret_threshold[firm]
        rounding = 1e-4 * threshold  # 1e-11 of the revenue
        assert gain <= eq.regret[firm] + rounding
        assert gain <= threshold


def test_lot_sizing_with_holding_costs():
    game = lot_sizing.draw(firms=3, periods=6)
    m = lot_sizing.build(game)
    assert_confirmed(solve(m), lot_sizing.gains(game, m), m)


def test_published_lot_sizing_games_take_few_best_responses(data_folder):
    games = lot_sizing.load(data_folder)
    searches = []
    for name in ("Game_2_10_0", "Game_2_10_4", "Game_3_10_1", "Game_2_20_2"):
        m = lot_sizing.build(games[name])
        eq = solve(m)
        assert_confirmed(eq, lot_sizing.gains(games[name], m), m)
        searches.append(eq.searches / games[name]["firms"])
    assert np.mean(searches) <= 5


def verify_published(folder, name):
    game = lot_sizing.load(folder)[name]
    m = lot_sizing.build(game)
    lot_sizing.place_published(game, m)
    return verify(m)


@pytest.mark.parametrize("name", ["Game_2_10_0", "Game_3_10_5", "Game_2_20_7"])
def test_verify_accepts_a_published_point(data_folder, name):
    assert verify_published(data_folder, name).kind == "global"


def test_verify_finds_the_gain_left_in_one_published_point(data_folder):
    eq = verify_published(data_folder, "Game_2_10_4")
    assert eq.kind != "global"
    assert max(d.gain for d in eq.deviation.values()) == pytest.approx(0.0063147242, abs=1e-5)
    assert eq.max_regret >= 0.0063147241


@pytest.mark.parametrize(("size", "owners"), [(13, None), (40, None), (13, 4)])
def test_valve_point_markets(data_folder, size, owners):
    market = valve_point.load(data_folder, size, owners)
    m = market.build()
    assert_confirmed(solve(m), market.gains(m), m)


def test_two_owners_of_valve_point_units():
    units = [
        {"a": 90, "b": 7 + k / 3, "c": 0.004, "e": 80, "f": 0.07, "p_min": 30, "p_max": 150 + 9 * k}
        for k in range(4)
    ]
    market = valve_point.ValveMarket(units, 2, 20, 0.02)
    m = market.build()
    assert_confirmed(solve(m), market.gains(m), m)


def test_a_night_hour_and_the_peak_hour_of_the_73_unit_fleet(data_folder):
    units = fleet.load(data_folder, "rts_gmlc")
    m = units.build([3, units.peak_hour])
    assert_confirmed(solve(m), units.gains(m), m)


def test_a_tenth_of_the_610_unit_fleet(data_folder):
    whole = fleet.load(data_folder, "california")
    units = fleet.Fleet(whole.units[::10], 4, [demand / 10 for demand in whole.demand])
    m = units.build([units.peak_hour])
    assert_confirmed(solve(m), units.gains(m), m)
