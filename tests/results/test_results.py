"""What every result of the analyses offers."""

import dataclasses
import pickle
import subprocess
import sys

import pyomo.environ as pyo
import pytest

from pyomo_cournot import CournotBlock, market_report, merger, sensitivity, sweep
from tests.support.solving import solve

CALLS = {
    "report": market_report,
    "merger": lambda m: merger(m, list(m.game.firms)[:2]),
    "sensitivity": lambda m: sensitivity(m, m.c["<b>0"]),
    "sensitivities": lambda m: sensitivity(m, m.c),
    "sweep": lambda m: sweep(lambda tag: m if tag == "<b>" else 0, [{"tag": "<b>"}] + [{}] * 50),
    "outcome": lambda m: sweep(lambda tag: m, [{"tag": "<b>"}])[0],
}


@pytest.fixture(scope="module", params=[None, [f"<b>{t}" for t in range(10)]], ids=["one", "many"])
def model(request):
    markets, firms = request.param, [f"<b>{f}" for f in range(20 if request.param is None else 4)]
    m = pyo.ConcreteModel()
    m.q = pyo.Var(firms, *([markets] if markets else []), bounds=(0, None))
    m.c = pyo.Param(firms, initialize=1, mutable=True)
    m.game = CournotBlock(
        firms=firms,
        markets=markets,
        sales=m.q,
        price=(lambda m, t, Q: 20 - Q[t]) if markets else (lambda m, Q: 20 - Q),
        cost=lambda m, f: m.c[f] * sum(q**2 for q in (m.q[f, :] if markets else [m.q[f]])),
    )
    solve(m)
    return m


@pytest.mark.parametrize("name", CALLS)
def test_a_result_pickles_prints_on_a_screen_and_escapes_its_labels(name, model):
    result = CALLS[name](model)
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result) and len(copy.to_frame()) > 0
    lines = str(result).splitlines()
    assert len(lines) <= 25 and max(map(len, lines)) <= 100
    assert "<b>" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()
    if name != "sensitivities":
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(result, dataclasses.fields(result)[0].name, None)


def test_importing_the_package_loads_nothing_heavy():
    heavy = {"casadi", "pyscipopt", "pandas", "matplotlib", "dask", "distributed"}
    program = f"import sys, pyomo_cournot.plot; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"
