"""Games for the tests of tables and files."""

import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_cournot import CournotBlock

WINTER, SUMMER = datetime.date(2030, 1, 1), datetime.date(2030, 7, 1)
OSLO = ZoneInfo("Europe/Oslo")

# One of each form that version 1 of the file has.
LABELS = [
    'tëxt, "quoted" [{',
    7,
    2.0,
    True,
    float("inf"),
    WINTER,
    datetime.datetime(2030, 1, 1, 8, 30),
    datetime.datetime(2030, 10, 27, 2, 30, fold=1, tzinfo=OSLO),
    pd.Timestamp("2030-07-01 12:00:00.000000001", tz="Europe/Oslo"),
    np.int32(3),
    np.float32(0.1),
    np.str_("numpy"),
    np.datetime64("2031-05"),
    np.timedelta64(90, "m"),
    ("pair", 1),
]


def seasons():
    """Prices 20 - Q and 14 - Q, and unit costs 2 and 5, with plants in Blocks indexed by dates.

    In winter a cap of 8 binds: sales are (5.5, 2.5), and its dual is 4.5. In summer only Nørd
    sells, up to its capacity of 4, whose shadow price is 14 - 2 * 4 - 2 = 4.
    """
    m = pyo.ConcreteModel()
    m.season = pyo.Block([WINTER, SUMMER])
    m.season[WINTER].output = pyo.Var([("Nørd", 1), ("south", 2)], bounds=(0, 10))
    m.season[SUMMER].output = pyo.Var([("Nørd", 1)], bounds=(0, 4))
    sales = {(f, t): q for t, b in m.season.items() for (f, _), q in b.output.items()}
    m.game = CournotBlock(
        firms=["Nørd", "south"],
        markets=[WINTER, SUMMER],
        sales=sales,
        price=lambda m, t, Q: (20 if t == WINTER else 14) - Q[t],
        cost=lambda m, f: (2 if f == "Nørd" else 5) * sum(q for k, q in sales.items() if k[0] == f),
    )
    m.season[WINTER].cap = pyo.Constraint(expr=m.game.total[WINTER] <= 8)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


def labelled(labels):
    """Price 20 - Q and no costs, with nothing sold: each firm would gain 100 by selling 10."""
    m = pyo.ConcreteModel()
    m.firms = pyo.Set(initialize=labels, dimen=None)
    m.q = pyo.Var(m.firms, bounds=(0, 20), initialize=0)
    m.game = CournotBlock(firms=m.firms, sales=m.q, price=lambda m, Q: 20 - Q, cost=0)
    return m
