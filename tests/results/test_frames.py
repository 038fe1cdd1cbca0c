"""The tidy tables of an equilibrium and of a sweep."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_cournot import CournotError, sweep, verify
from tests.results.games import LABELS, SUMMER, WINTER, labelled, seasons
from tests.support import small_games as games
from tests.support.solving import solve

TABLES = ["firms", "markets", "variables", "duals"]


@pytest.fixture(scope="module")
def eq():
    return solve(seasons())


def test_firms_and_markets(eq):
    firms, markets = eq.to_frame("firms"), eq.to_frame("markets")
    assert list(firms) == ["firm", "sales", "profit", "regret", "regret_threshold", "gain"]
    assert firms.firm.tolist() == ["Nørd", "south"] and firms.gain.isna().all()
    assert firms.sales.tolist() == approx([9.5, 2.5])
    assert firms.profit.tolist() == approx([10 * 5.5 + 8 * 4, 7 * 2.5])
    assert markets.to_dict("list") == {
        "market": [WINTER, SUMMER],
        "price": approx([12, 10]),
        "sales": approx([8, 4]),
    }


def test_variables_in_indexed_blocks_by_level(eq):
    table = eq.to_frame("variables")
    assert list(table)[:5] == ["component", "index_0", "index_1", "index_2", "firm"]
    plants = table[table.component == "season.output"].set_index(["index_0", "index_1"])
    keys = [(WINTER, "Nørd"), (WINTER, "south"), (SUMMER, "Nørd")]
    assert plants.value[keys].tolist() == approx([5.5, 2.5, 4])
    assert plants.shadow_price[keys].tolist() == approx([0, 0, 4])
    assert plants.firm[keys].tolist() == ["Nørd", "south", "Nørd"]
    assert [repr(unit) for unit in plants.index_2[keys]] == ["1", "2", "1"]
    totals = table[table.component == "game.total"]
    assert totals.index_0.tolist() == [WINTER, SUMMER]
    assert totals.firm.tolist() == totals.index_1.tolist() == [None, None]


def test_duals(eq):
    assert eq.to_frame("duals").to_dict("records") == [
        {"component": "season.cap", "index_0": WINTER, "dual": approx(4.5)}
    ]


def test_nested_and_scalar_blocks_and_a_fixed_variable():
    m = games.undeclared_duopoly()
    m.site = pyo.Block([("a", 1)])
    m.site["a", 1].hall = pyo.Block()
    m.site["a", 1].hall.line = pyo.Block([7])
    rent = m.site["a", 1].hall.line[7].rent = pyo.Var(["x"])
    rent.fix(3)
    games.declare(m, cost={1: 2 * m.q[1], 2: 5 * m.q[2] + rent["x"]})
    row = solve(m).to_frame("variables").iloc[-1].tolist()
    assert row == ["site.hall.line.rent", "a", 1, 7, "x", 2, 3, 0]


def test_one_market_no_constraints_and_deviations():
    eq = verify(labelled(LABELS))
    assert eq.to_frame("markets").to_dict("list") == {"price": [20], "sales": [0]}
    assert eq.to_frame("duals").to_dict("list") == {"component": [], "dual": []}
    firms = eq.to_frame("firms")
    assert list(map(repr, firms.firm)) == list(map(repr, LABELS))
    assert firms.gain.tolist() == approx([100] * len(LABELS))


def test_printed_columns_line_up_under_accents_and_wide_letters():
    lines = str(verify(labelled(["abcd", "cafe\u0301", "東京"]))).splitlines()
    rows = [line for line in lines if line.startswith(("abcd", "cafe", "東京"))]
    assert rows == [rows[0].replace("abcd", name) for name in ("abcd", "cafe\u0301", "東京")]


@pytest.mark.parametrize("what", ["firm", "", 0, ["firms"]], ids=repr)
def test_a_wrong_table_gets_the_choices(eq, what):
    for result in (eq, sweep(seasons, [], progress=False)):
        with pytest.raises(CournotError, match="firms, markets, variables, duals"):
            result.to_frame(what)


def capped(cap, **unused):
    return games.capped_duopoly(cap) if cap else games.duopoly()


def swept(scenarios):
    return sweep(capped, scenarios, progress=False)


@pytest.fixture(scope="module")
def outcomes():
    return swept([{"cap": 8}, {}, {"cap": 0}])


@pytest.mark.parametrize("what", TABLES)
def test_every_scenario_has_a_row_and_the_columns_do_not_depend_on_success(outcomes, what):
    table = outcomes.to_frame(what)
    assert table.scenario.unique().tolist() == [0, 1, 2]
    assert table.error.notna().tolist() == (table.scenario == 1).tolist()
    always = [name for name in table if name not in ("cap", "index_0")]
    assert list(outcomes[1].to_frame(what)) == list(outcomes[:0].to_frame(what)) == always


def test_a_failed_scenario_turns_no_label_into_a_float(outcomes):
    table = outcomes.to_frame("firms")
    assert list(map(repr, table.firm)) == ["1", "2", "None", "1", "2"]
    assert list(map(repr, table.cap)) == ["8", "8", "None", "0", "0"]
    assert table.sales.tolist() == approx([5.5, 2.5, np.nan, 7, 4], nan_ok=True)


@pytest.mark.parametrize("what", [None, *TABLES])
def test_keywords_and_levels_never_replace_a_column(what):
    clashes = ["price", "scenario_price", "value", "dual", "index_0", "gain", "error", "scenario"]
    scenarios = pd.DataFrame(
        [{"cap": 8} | {name: f"my {name}" for name in clashes}],
        pd.Index(["my level"], name="price"),
    )
    table = swept(scenarios).to_frame(what)
    assert table.columns.is_unique and table.scenario_price[0] == "my scenario_price"
    mine = [cell for cell in table.iloc[0] if str(cell).startswith("my ")]
    assert sorted(mine) == sorted(f"my {name}" for name in [*clashes, "level"])
    assert table.scenario[0] == 0 and table.error.isna().all()


def test_a_keyword_may_hold_data():
    data = pd.DataFrame({"a": [1, 2]})
    assert swept([{"cap": 8, "data": data}]).to_frame("firms").data[1] is data


@pytest.mark.parametrize(
    "index, columns",
    [
        (None, {}),
        (pd.Index([8, 0], name="cap"), {}),
        ([5, 3], {"index": [5, 3]}),
        (pd.Index(["tight", "free"], name="policy"), {"policy": ["tight", "free"]}),
        (
            pd.MultiIndex.from_tuples([(2030, "a"), (2031, "b")], names=["year", None]),
            {"year": [2030, 2031], "level_1": ["a", "b"]},
        ),
    ],
)
def test_a_sweep_keeps_the_index_of_its_scenarios(index, columns):
    outcomes = swept(pd.DataFrame({"cap": [8, 0]}, index))
    assert outcomes[1].scenario == {"cap": 0}
    assert outcomes[1].labels == {name: labels[1] for name, labels in columns.items()}
    assert all(str(labels[1]) in str(outcomes) for labels in columns.values())
    for table in (outcomes.to_frame()[::2], outcomes.to_frame("markets")):
        head = table.loc[:, :"cap"].to_dict("list")
        assert head == {"scenario": [0, 1], **columns, "cap": [8, 0]}
