import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity

from pyomo_cournot import CournotError
from pyomo_cournot.kkt.ipopt import find_nlp_solver
from pyomo_cournot.kkt.reformulations import kkt_nlp, potential_nlp
from pyomo_cournot.translate.compile_game import compile_game
from testbed.families import family
from tests.support.small_games import (
    capped_duopoly,
    declare,
    duopoly,
    square_root_game,
    subsidised_duopoly,
    two_markets,
    undeclared_duopoly,
)
from tests.support.solving import levels, place, snapshot

KKT = pyo.TransformationFactory("cournot.kkt")
EXACT = {"bound_relax_factor": 0, "tol": 1e-10}


def solved(m):
    if m.component("mpec_bound") is None:
        pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m, mpec_bound=1e-9)
    assert find_nlp_solver().solve(m, options=EXACT).status == "solved"
    return levels(m.q)


def on_total(change, **arguments):
    m = duopoly(**arguments)
    change(m)
    return m


def cap_total(m):
    m.cap = pyo.Constraint(expr=m.game.total <= 8)


def band(m):
    m.band = pyo.Constraint(expr=(13, m.q[1] + m.q[2], 15))


def quota(m):
    m.quota = pyo.Constraint(expr=m.q[1] == 2 * m.q[2] + 5)


def linked_prices(m, t, Q):
    return 20 - Q[t] - 0.5 * Q["away"] if t == "home" else 17 - Q[t] - 0.5 * Q["home"]


GAMES = {
    "linear": (duopoly, (7, 4)),
    "bounds": (lambda: duopoly(bounds=(0, 6)), (6, 4.5)),
    "outsider": (lambda: duopoly(cost2=lambda q: 15 * q), (9, 0)),
    "shared cap": (capped_duopoly, (5.5, 2.5)),
    "range": (lambda: on_total(band), (8, 5)),
    "equality": (lambda: on_total(quota), (61 / 7, 13 / 7)),
    "bound on total": (lambda: on_total(lambda m: m.game.total.setub(8)), (5.5, 2.5)),
    "fixed total": (lambda: on_total(lambda m: m.game.total.fix(13)), (8, 5)),
    "price taker": (lambda: duopoly(conduct={1: 1, 2: 0}), (3, 12)),
    "capped price taker": (lambda: on_total(cap_total, conduct={1: 1, 2: 0}), (3, 5)),
    "sparse markets": (lambda: two_markets(absent=[(2, "away")]), (7, 6, 4)),
    "linked markets": (lambda: two_markets(price=linked_prices), (16 / 3, 10 / 3, 10 / 3, 4 / 3)),
}


@pytest.mark.parametrize("name", GAMES)
def test_the_conditions_have_the_closed_form_solution(name):
    build, answer = GAMES[name]
    m = build()
    KKT.apply_to(m)
    assert solved(m) == pytest.approx(answer, abs=1e-6)


@pytest.mark.parametrize("program", [kkt_nlp, potential_nlp])
@pytest.mark.parametrize("name", GAMES)
def test_the_programs_for_ipopt_have_it_too(name, program):
    build, answer = GAMES[name]
    m = build()
    place(m.q, [1] * len(m.q))
    reading = compile_game(m)
    nlp = pickle.loads(pickle.dumps(program(reading, reading.point())))
    assert find_nlp_solver().solve(nlp.model, options=EXACT).status == "solved"
    found = dict(zip((v.name for v in reading.variables), nlp.point(), strict=True))
    assert [found[v.name] for v in m.q.values()] == pytest.approx(answer, abs=1e-6)
    assert levels(m.q) == [1] * len(m.q)


def test_ipopt_converges_on_the_potential_at_an_infinite_slope():
    nlp = potential_nlp(compile_game(square_root_game()), np.array([9, 1e-3]))
    assert find_nlp_solver().solve(nlp.model, options=EXACT).status == "solved"
    assert any(nlp.point() == pytest.approx(point, abs=1e-6) for point in [(9, 0), (7, 4)])


def test_the_potential_has_the_papers_value():
    game, x = family("ripple", 5), np.arange(1.0, 6.0)
    nlp = potential_nlp(compile_game(game.build()), x)
    assert pyo.value(nlp.model.objective) == pytest.approx(game.potential(x))


def test_a_shared_constraint_has_one_multiplier():
    m = capped_duopoly()
    KKT.apply_to(m)
    assert m.game.kkt.feasibility.ctype is Complementarity
    solved(m)
    assert m.game.kkt.multiplier["cap", "upper"].value == pytest.approx(4.5)


def test_mutable_params_stay_symbolic():
    m = subsidised_duopoly()
    m.limit = pyo.Param(initialize=20, mutable=True)
    m.q[2].setub(m.limit)
    KKT.apply_to(m)
    m.s = 3
    assert solved(m) == pytest.approx((6, 6))
    m.limit = 5
    assert solved(m) == pytest.approx((6.5, 5))


@pytest.mark.parametrize("whole", [True, False])
def test_create_using_leaves_the_original(whole):
    m = capped_duopoly()
    before = snapshot(m)
    copy = KKT.create_using(m if whole else m.game)
    assert solved(pickle.loads(pickle.dumps(copy.clone()))) == pytest.approx((5.5, 2.5))
    assert snapshot(m) == before


@pytest.mark.parametrize("then", ["mpec.nl", "mpec.standard_form", "mpec.simple_disjunction"])
def test_pyomos_other_transformations_take_the_conditions(then):
    m = KKT.create_using(capped_duopoly())
    pyo.TransformationFactory(then).apply_to(m)
    assert not list(m.component_objects(Complementarity, active=True))


def kinked():
    return duopoly(lambda q: 2 * q + 2 * abs(q - 6))


def on_off():
    m = undeclared_duopoly()
    m.on = pyo.Var(within=pyo.Binary, initialize=1)
    m.link = pyo.Constraint(expr=m.q[1] <= 6 * m.on)
    return declare(m)


@pytest.mark.parametrize(("build", "named"), [(kinked, "abs"), (on_off, "on is discrete")])
def test_kinks_and_discrete_variables_must_be_held(build, named):
    m = build()
    place(m.q, (1, 1))
    before = snapshot(m)
    with pytest.raises(CournotError, match=f"{named}.*hold=True"):
        KKT.apply_to(m)
    assert snapshot(m) == before
    KKT.apply_to(m, hold=True)
    assert solved(m) == pytest.approx((6, 4.5))


def test_a_misspelt_option_is_refused():
    with pytest.raises(CournotError, match="hold"):
        KKT.apply_to(duopoly(), hodl=True)


def nested(depth):
    def cost(q):
        for _ in range(depth):
            q = pyo.sqrt(q**2)
        return 2 * q

    return duopoly(cost, bounds=(1, 10))


def test_a_game_too_deep_to_clone_is_transformed_in_place():
    assert solved(KKT.create_using(nested(45))) == pytest.approx((7, 4))
    m = nested(1000)
    with pytest.raises(CournotError, match="apply_to"):
        KKT.create_using(m)
    KKT.apply_to(m)
    assert len(m.game.kkt.stationarity) == 2
