"""The published games of a folder of JSON files, as Pyomo models."""

import json
from collections import defaultdict
from pathlib import Path

import pyomo.environ as pyo

from pyomo_cournot import CournotBlock

CASES = (
    "burger_ferstl_capacity_duopoly",
    "burger_ferstl_germany",
    "burger_ferstl_germany_invest",
    "contreras_ieee30",
    "harker_cross_price",
    "internet_switching",
    "krawczyk_uryasev_duopoly",
    "murphy_5firm",
    "murphy_5firm_cap150",
    "murphy_5firm_cap75",
    "river_basin",
    "zero_duopoly",
)


def load(folder, name):
    return json.loads((Path(folder) / f"{name}.json").read_text(encoding="utf-8"))


def build(case):
    """The model, with `m.x` and `m.limit` indexed by the case's names, and `markets=` given."""
    variables = case["variables"]
    m = pyo.ConcreteModel(case["name"])
    m.x = pyo.Var(list(variables), bounds=lambda m, v: (variables[v]["lb"], variables[v]["ub"]))
    names, sales = dict(m.x.items()), sales_by_firm(case, m.x)

    def price(m, t, Q):
        totals = {f"Q_{s}": Q[s] for s in case["markets"]}
        return _evaluate(case["markets"][t]["price"], {"Q": Q[t], **totals})

    m.game = CournotBlock(
        firms=list(case["costs"]),
        markets=list(case["markets"]),
        sales=lambda m, f, t: sales.get((f, t), 0),
        price=price,
        cost=lambda m, f: _evaluate(case["costs"][f], names),
    )
    limits = {c["name"]: c["expr"] for c in case["constraints"]}
    m.limit = pyo.Constraint(list(limits), rule=lambda m, c: _evaluate(limits[c], names))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def sales_by_firm(case, values):
    """The values of the sold variables, summed for each (firm, market)."""
    sales = defaultdict(int)
    for name, variable in case["variables"].items():
        if variable["market"] is not None:
            sales[variable["firm"], variable["market"]] += values[name]
    return dict(sales)


def _evaluate(formula, names):
    return eval(formula, {"__builtins__": {}}, names)
