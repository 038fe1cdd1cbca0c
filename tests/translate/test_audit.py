"""Faults are planted in the game or in its outcome, and the audit must withdraw the claim."""

import logging
import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cournot import (
    CournotBlock,
    compare,
    equilibria,
    market_report,
    merger,
    plot,
    sweep,
    verify,
)
from pyomo_cournot.game.record import Kind
from pyomo_cournot.options import Options
from pyomo_cournot.search.solve import solve_game
from pyomo_cournot.search.verdict import Ending, judge
from pyomo_cournot.splitting.driver import Stop
from pyomo_cournot.translate import compile_game as compiler
from pyomo_cournot.translate.audit.evaluation import Sheet
from pyomo_cournot.translate.audit.sample import MOST_DEVIATIONS
from pyomo_cournot.translate.audit.withdrawal import audit, audit_search
from pyomo_cournot.translate.compile_game import compile_game
from pyomo_cournot.translate.label_results import equilibrium
from tests.support.solving import run, snapshot, solve

withdraws = pytest.mark.withdraws
OPTIONS = Options()


def market(*costs, ub=20, within=pyo.Reals, price=lambda Q: 20 - Q, conduct=None):
    """A cost is a function of the firm's output, or its marginal cost."""
    m = pyo.ConcreteModel()
    m.q = pyo.Var(range(len(costs)), bounds=(0, ub), within=within)
    m.game = CournotBlock(
        firms=range(len(costs)),
        sales=m.q,
        price=lambda m, Q: price(Q),
        cost=lambda m, f: costs[f](m.q[f]) if callable(costs[f]) else costs[f] * m.q[f],
        conduct=conduct,
    )
    return m


def solved_as(m, other):
    """The audited result for m, had it been translated into the game of another model."""
    wrong = replace(compile_game(m), game=compile_game(other).game)
    outcome = solve_game(wrong.game, OPTIONS)
    duals = np.zeros(len(wrong.constraints))
    return equilibrium(wrong, audit_search(wrong, replace(outcome, duals=duals), OPTIONS))


def claiming(m, point, **claims):
    """The audited result, had the proof said this of the point: by default, "global"."""
    reading, count = compile_game(m), len(m.game.firms)
    at = {id(variable): value for variable, value in point}
    x = np.array([at[id(variable)] for variable in reading.variables], float)
    outcome = judge(reading.game, x, OPTIONS)
    proved = {
        "kind": Kind.GLOBAL,
        "regret": np.zeros(count),
        "gain": np.zeros(count),
        "ending": Ending.REACHED,
        "violated": None,
    }
    return equilibrium(reading, audit(reading, replace(outcome, **proved | claims), OPTIONS))


def outputs(m, *values):
    return list(zip(m.q.values(), values, strict=True))


def note(eq):
    (found,) = [note for note in eq.notes if note.startswith("The audit withdrew")]
    assert "report" in found
    return found


def stands(eq):
    return not any(note.startswith("The audit withdrew") for note in eq.notes)


# A game that is not the one written


@withdraws
def test_a_wrong_cost_coefficient():
    eq = solved_as(market(2, 5), market(2, 5.001))
    assert "profit of firm 1" in note(eq)
    assert (eq.kind, eq.max_regret, eq.variational) == ("none", math.inf, False)


@withdraws
def test_a_wrong_price():
    assert "the price is" in note(solved_as(market(2, 5), market(2, 5, price=lambda Q: 21 - Q)))


@withdraws
def test_a_wrong_conduct():
    eq = solved_as(market(2), market(2, conduct=0.5))  # 12 instead of 9
    assert eq.kind == "none"
    assert 0 < eq.deviation[0].gain <= 81 - 72


@withdraws
def test_a_dropped_constraint():
    m = market(2, 5)  # (7, 4) without it
    m.cap = pyo.Constraint(expr=m.q[0] + m.q[1] <= 10.999)
    assert "cap is violated by 0.001" in note(solved_as(m, market(2, 5)))


@withdraws
def test_a_dropped_bound_on_the_total():
    m = market(2, 5)
    m.game.total.setub(10)
    assert "a bound on game.total is violated by 1" in note(solved_as(m, market(2, 5)))


@withdraws
def test_a_dropped_sos_condition():
    def plants():
        m = pyo.ConcreteModel()
        m.g = pyo.Var([1, 2], bounds=(0, 3))
        m.game = CournotBlock(
            firms=["a"], sales={"a": m.g[1] + m.g[2]}, price=lambda m, Q: 20 - Q, cost=0
        )
        return m

    m = plants()
    m.one = pyo.SOSConstraint(var=m.g, sos=1)
    assert "one is violated by 3" in note(solved_as(m, plants()))


@withdraws
def test_a_bound_that_is_too_wide():
    assert "q[0] is outside" in note(solved_as(market(2, 5, ub=6), market(2, 5)))


@withdraws
def test_a_dropped_domain():
    assert "q[0] is outside" in note(solved_as(market(3, within=pyo.Integers), market(3)))


@withdraws
def test_a_bound_that_is_too_tight():
    eq = solved_as(market(2), market(2, ub=8.999))
    assert eq.kind == "none"  # not even stationary
    assert 8.999 < eq.deviation[0].values["q[0]"] < 9.001
    assert eq.regret[0] == math.inf


@withdraws
def test_one_rare_shape_among_many_firms():
    def crowd(rare):
        costs = [2.0] * 10_000
        costs[6_543] = lambda q: 2 * q + rare * pyo.exp(q)
        return market(*costs)

    assert "profit of firm 6543" in note(solved_as(crowd(1e-6), crowd(2e-6)))


@withdraws
def test_one_rare_constraint_among_many():
    def crowd(rare):
        m = market(*[2.0] * 2000)
        m.cap = pyo.Constraint(
            range(2000), rule=lambda m, f: m.q[f] ** 2 <= rare if f == 1234 else m.q[f] <= 5
        )
        return m

    assert "cap[1234] is violated" in note(solved_as(crowd(1e-6), crowd(1)))


# A false proof


@withdraws
@pytest.mark.parametrize(
    ("rebate", "at", "gain"),
    [
        (lambda q: pyo.Expr_if(q >= 9.7, 0.5, 0), 9.7, 0.01),
        (lambda q: pyo.Expr_if(q > 9.7, 0.5, 0), 9.7, 0.01),
        (lambda q: pyo.Expr_if(q**3 <= 8.3**3, 0.5, 0), 8.3, 0.01),
        (lambda q: pyo.Expr_if(q == 9.7, 0.5, 0), 9.7, 0.01),
        (lambda q: pyo.Expr_if((q - 9.7) ** 2 > 0, 0, 0.5), 9.7, 0.01),
        (lambda q: pyo.Expr_if(pyo.inequality(9.7, q, 9.701), 0.5, 0), 9.7, 0.01),
        (lambda q: 5 * (abs(q - 9.6) + abs(q - 9.8) - 2 * abs(q - 9.7)), 9.7, 0.51),
    ],
)
def test_a_missed_jump_or_kink(rebate, at, gain):
    m = market(lambda q: 2 * q - rebate(q))  # without it, the profit is 81 - (q - 9)^2
    eq = claiming(m, outputs(m, 9))
    assert (eq.kind, eq.regret[0]) == ("stationary", math.inf)
    assert eq.deviation[0].values["q[0]"] == pytest.approx(at)
    assert eq.deviation[0].gain == pytest.approx(gain)


@withdraws
def test_a_move_to_the_room_that_a_rival_leaves():
    m = market(0, lambda q: 11 * q - 1.5 * q**2)  # at (8, 0), firm 1 would earn q + q^2 / 2
    m.cap = pyo.Constraint(expr=m.q[0] + m.q[1] <= 11)
    eq = claiming(m, outputs(m, 8, 0), regret=np.array([np.inf, 7.4]), kind=Kind.NONE)
    assert eq.deviation[1].gain == pytest.approx(7.5)
    assert eq.deviation[1].values == pytest.approx({"q[1]": 3})


@withdraws
@pytest.mark.parametrize(("fee", "start", "gain"), [(90, (9, 9, 1), 9), (60, (0, 0, 0), 15)])
def test_variables_follow_their_equations_and_switches(fee, start, gain):
    m = market(0)
    m.g, m.on = pyo.Var(bounds=(0, 10)), pyo.Var(within=pyo.Binary)
    m.sold = pyo.Constraint(expr=m.q[0] == m.g)
    m.link = pyo.Constraint(expr=m.g <= 10 * m.on)
    m.game.cost[0] = 2 * m.g + fee * m.on
    eq = claiming(m, zip((m.q[0], m.g, m.on), start, strict=True))
    after = eq.deviation[0].values
    assert after["q[0]"] == pytest.approx(after["g"])
    assert after["on"] == 1 - start[2]
    assert eq.deviation[0].gain >= gain - 1e-9


@withdraws
def test_a_threshold_that_excuses_a_firms_whole_revenue():
    m = market(2, 2)
    wide = np.full(2, 1e3)
    eq = claiming(m, outputs(m, 9, 0), regret=wide, threshold=wide)
    assert eq.kind != "global"
    assert 0 < eq.deviation[1].gain <= 4.5**2


@withdraws
def test_a_regret_bound_holds_only_within_its_radius():
    m = market(2)  # from 5, a move to 6 gains 7
    claims = {"kind": Kind.NONE, "radius": 1.0}
    assert stands(claiming(m, outputs(m, 5), regret=np.array([7.0]), **claims))
    eq = claiming(m, outputs(m, 5), regret=np.array([6.99]), **claims)
    assert "a bound on a firm's gain" in note(eq)
    assert eq.deviation[0].values == {"q[0]": 6}


@withdraws
def test_a_local_claim_falls_only_to_small_moves():
    claims = {"kind": Kind.LOCAL, "regret": np.array([np.inf])}
    m = market(lambda q: 20 * q - 2 * q**2, ub=10)  # the profit is q^2
    assert claiming(m, outputs(m, 0), **claims).kind == "stationary"
    for cost in (lambda q: 10 * q**0.99, lambda q: 2 * q + pyo.Expr_if(q > 0, 1e-3, 0)):
        m = market(cost)
        assert claiming(m, outputs(m, 0), **claims).kind == "local"
    m = market(lambda q: 2 * q - pyo.Expr_if(q > 9 + 1e-8, 1, 0))
    assert claiming(m, outputs(m, 9), **claims).kind == "local"


@withdraws
@pytest.mark.parametrize(
    ("to", "gain", "words"),
    [
        (8, 16, "gains 15, not 16"),
        (9, 16, "cap is violated by 1"),
        (-1, 1, "outside its bounds"),
        (4, math.inf, "gains -9"),
    ],
)
def test_a_wrong_deviation(to, gain, words):
    m = market(2)
    m.cap = pyo.Constraint(expr=m.q[0] ** 2 / 17 <= 64 / 17)
    claims = {"gain": np.array([gain], float), "better": np.array([to], float)}
    eq = claiming(m, outputs(m, 5), kind=Kind.NONE, regret=np.array([np.inf]), **claims)
    assert words in note(eq)
    assert not eq.deviation


@withdraws
def test_the_largest_deviations_of_a_large_game_are_audited():
    m = market(*[2.0] * 500)
    gain, better = np.zeros(500), np.zeros(500)
    movers = 100 + np.arange(MOST_DEVIATIONS)
    gain[movers], better[movers] = 81, 9
    claims = {"kind": Kind.NONE, "regret": np.full(500, np.inf), "gain": gain, "better": better}
    assert stands(claiming(m, outputs(m, *[0] * 500), **claims))
    gain[movers[3]] = 80
    assert "firm 103 gains 81, not 80" in note(claiming(m, outputs(m, *[0] * 500), **claims))


@withdraws
def test_a_false_claim_of_an_unbounded_profit():
    def seller(cost):
        return market(cost, ub=None, price=lambda Q: 5 + 0 * Q)

    misread = seller(lambda q: q)
    eq = solved_as(seller(lambda q: q + pyo.Expr_if(IF=q > 1e4, THEN=q**2, ELSE=0)), misread)
    assert "far along the ray the profit of firm 0" in note(eq)
    assert run(misread).solver.termination_condition == "unbounded"


@withdraws
def test_a_false_claim_of_infeasibility():
    def window(low):
        m = market(2)
        m.least, m.most = pyo.Constraint(expr=m.q[0] >= low), pyo.Constraint(expr=m.q[0] <= 4)
        m.q[0].value = 3.5
        return m

    eq = solved_as(window(3), window(5))
    assert "at the values in the model" in note(eq)
    assert (eq.kind, eq.sales) == ("none", {0: 3.5})
    reading = compile_game(window(4 + 1e-12))
    reading.variables[0].value = 4
    claim = replace(solve_game(reading.game, OPTIONS), ending=Stop.INFEASIBLE)
    assert audit_search(reading, claim, OPTIONS) is claim


# The rounding of a constraint


def above(q, edge, amount):
    return pyo.Expr_if(q > edge, amount, 0)


def three_plants(extra):
    """Without the extra cost, the profit is 225 - (Q - 15)^2."""
    m = pyo.ConcreteModel()
    m.q = pyo.Var(range(3), bounds=(0, 20))
    m.game = CournotBlock(
        firms=[0], sales={0: sum(m.q.values())}, price=lambda m, Q: 30 - Q, cost={0: extra(m.q)}
    )
    m.ties = pyo.ConstraintList()
    return m


TIES = [
    lambda a, b: a == b,
    lambda a, b: a + 1e6 == b + 1e6,
    lambda a, b: a + 1e6 <= b + 1e6,
    lambda a, b: pyo.exp(a / 9) == pyo.exp(b / 9),
    lambda a, b: (a - b) ** 2 == 0,
]


@pytest.mark.parametrize("tie", [*TIES, lambda a, b: a + b == 10, lambda a, b: a + b <= 10])
def test_rounding_in_a_shared_constraint_crosses_no_jump(tie):
    m = market(2, lambda q: 2 * q - above(q, 5, 10), price=lambda Q: 17 - Q)  # (5, 5) is Cournot's
    m.tie = pyo.Constraint(expr=tie(m.q[1], m.q[0]))
    assert claiming(m, outputs(m, 5, 5)).kind == "global"


@pytest.mark.parametrize("tie", TIES)
@pytest.mark.parametrize("edge", [5, 5.1, 5.3, 5.7])
def test_rounding_in_private_constraints_parts_no_jumps(tie, edge):
    m = three_plants(lambda q: above(q[2], edge, 10) - above(q[0], edge, 10))
    m.ties.add(tie(m.q[0], m.q[1]))
    m.ties.add(m.q[1] == m.q[2])
    assert claiming(m, outputs(m, 5, 5, 5)).kind == "global"


@withdraws
@pytest.mark.parametrize("kind", [Kind.GLOBAL, Kind.LOCAL])
def test_a_jump_that_is_crossed_with_the_equations_kept(kind):
    m = three_plants(lambda q: above(q[2], 5, 3) - above(q[0], 5, 10))
    m.ties.add(m.q[0] == m.q[1])
    m.ties.add(m.q[1] == m.q[2])
    point = outputs(m, 5, 5, 5)
    assert stands(claiming(m, point, kind=Kind.NONE, regret=np.array([7.0])))
    eq = claiming(m, point, kind=kind, regret=np.array([6.9]))
    assert eq.kind != kind
    assert eq.deviation[0].gain == pytest.approx(7)


@withdraws
def test_a_jump_at_the_very_end_of_a_variables_room():
    m = market(lambda q: 2 * q - pyo.Expr_if(q >= 9.5, 1, 0))
    m.cap = pyo.Constraint(expr=m.q[0] <= 9.5)
    assert claiming(m, outputs(m, 9)).deviation[0].gain == pytest.approx(0.75)


# Every way out


@pytest.fixture
def misread(monkeypatch):
    """Every game is read with costs that are too high by 1."""
    measure = compiler.measure

    def corrupting(game):
        game.cost.constant[:] += 1
        return measure(game)

    monkeypatch.setattr(compiler, "measure", corrupting)


@withdraws
@pytest.mark.usefixtures("misread")
def test_every_result_carries_the_withdrawal():
    m = market(2, 5, 3)
    results = run(m)
    assert not pyo.check_optimal_termination(results)
    assert note(results.equilibrium) in results.solver.message
    assert note(verify(m))
    report = market_report(m)
    assert note(report)
    assert not report.welfare_proved
    merged = merger(m, [0, 1])
    assert "firm '0+1'" in note(merged.after)
    assert note(merged.before) in merged.notes
    assert "The audit withdrew" in sweep(lambda: market(2), [{}], progress=False)[0].error
    attempts = compare(m, starts=1).attempts
    assert [attempt.kind for attempt in attempts] == ["none"] * 3
    assert not attempts[0].success
    with pytest.warns(UserWarning, match="^The audit withdrew"):
        assert equilibria(m, starts=1) == []


@withdraws
@pytest.mark.usefixtures("misread")
def test_a_picture_labels_no_withdrawn_point():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    m = market(2, 5)
    m.q.set_values({0: 1, 1: 1})
    with pytest.warns(UserWarning, match="^The audit withdrew"):
        first = plot.profit(m, 0, figure.add_subplot(), points=3)
    with pytest.warns(UserWarning, match="^The audit withdrew"):
        second = plot.best_responses(m, figure.add_subplot(), points=2)
    labels = [line.get_label() for ax in (first, second) for line in ax.lines]
    assert not [label for label in labels if "deviation" in label or "equilibrium" in label]


def test_a_merged_firm_in_a_large_game_is_the_sum_of_its_members():
    m = market(*[lambda q: 2 * q + q**2] * 40)
    assert merger(m, [3, 17, 31], conduct=0.5).after.kind == "global"


# Evaluation


def test_the_model_is_untouched_and_nothing_is_logged(caplog, recwarn):
    m = market(lambda q: pyo.Expr_if(q > 0, q * (2 + 30 / q) + pyo.log(q), 0), 5)
    m.q[0].value = 1.5
    reading = compile_game(m)
    outcome = judge(reading.game, np.array([0.0, 7.5]), OPTIONS)
    before = snapshot(m), [v._stale for v in m.component_data_objects(pyo.Var)]
    with caplog.at_level(logging.DEBUG):
        assert audit(reading, outcome, OPTIONS) is outcome
    assert before == (snapshot(m), [v._stale for v in m.component_data_objects(pyo.Var)])
    assert not caplog.records
    assert not recwarn.list


def test_values_are_pyomos_own_at_any_depth():
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(initialize=0.7), pyo.Param(initialize=35, mutable=True)
    m.e = pyo.Expression(expr=pyo.Expr_if(m.p / 100 <= 0.35, m.x, 9) / 3 + pyo.ceil(m.p / 7))
    deep = m.e
    for k in range(1200):
        deep = pyo.sin(deep) + abs(m.x - k) ** 0.5 / (1 + m.e)
    sheet = Sheet({id(m.x): 0.1}, 0.0)
    x = sheet.input(m.x)
    cell = sheet.enter(deep, {})
    sheet.move({x: 0.7})
    assert cell.value == pyo.value(deep)


def test_a_move_updates_a_long_sum_without_adding_it_up_again():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(1000))
    sheet = Sheet({id(v): 1.0 for v in m.x.values()}, 0.0)
    x = sheet.input(m.x[5])
    cell = sheet.enter(sum(k * m.x[k] for k in range(1000)), {})
    sheet.move({x: 3.0})
    assert cell.value == 499_500 + 10
    assert sum(len(args) for _, _, args in sheet.cone([x]).steps) == 4


def test_rounding_at_a_roots_edge_and_overflow_are_no_evidence():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    sheet = Sheet({id(m.x): 0.1 + 0.2}, 0.0)
    assert sheet.enter(pyo.sqrt(0.3 - m.x) + (0.3 - m.x) ** 1.5, {}).value == 0
    assert not sheet.enter(2 + m.x / (1 + pyo.exp(1e4 * m.x)), {}).undefined
    for undefined in (pyo.sqrt(0.2 - m.x), (0.2 - m.x) ** 1.5, pyo.log(0.3 - m.x)):
        assert sheet.enter(pyo.Expr_if(undefined >= 0, 1, 2), {}).undefined


@withdraws
@pytest.mark.parametrize(
    "term",
    [
        lambda w, q: w * pyo.log(5 - q),
        lambda w, q: pyo.log(5 - q) * w,
        lambda w, q: w / pyo.sqrt(5 - q),
        lambda w, q: w * q / pyo.sqrt(5 - q),
    ],
)
def test_a_term_of_weight_zero_is_switched_off_with_its_domain(term):
    m = market(2)
    m.w = pyo.Param(initialize=0, mutable=True)
    m.game.cost[0] = 2 * m.q[0] + term(m.w, m.q[0])
    assert (solve(m).kind, m.q[0].value) == ("global", pytest.approx(9))
    assert claiming(m, outputs(m, 4)).deviation[0].values["q[0]"] > 5


def test_dust_in_the_place_of_a_zero_is_no_violation():
    m = market(2, 20)
    m.size = pyo.Var(bounds=(0, 5))
    m.limit = pyo.Constraint(expr=m.q[1] <= m.size)
    assert claiming(m, [*outputs(m, 9, 1e-23), (m.size, 0)]).kind == "global"


def test_idle_firms_under_a_binding_cap_on_many_raise_no_alarm():
    m = market(*np.linspace(1, 10, 300).tolist())
    m.cap = pyo.Constraint(expr=sum(0.1 * q for q in m.q.values()) <= 0.7)
    assert solve(m).kind == "global"
