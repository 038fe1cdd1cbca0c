"""Read a Pyomo model once, into a `Game` and the labels that lead back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_cournot.algebra.arrays import Entries, Indices, Vector, scatter, scatter_max, scatter_min
from pyomo_cournot.algebra.function import Function
from pyomo_cournot.block import CournotBlock
from pyomo_cournot.errors import CournotError
from pyomo_cournot.game.bounds import whole
from pyomo_cournot.game.game import Game, Pairs, Scale
from pyomo_cournot.game.scale import measure
from pyomo_cournot.translate import checks, sos
from pyomo_cournot.translate.fold import fold
from pyomo_cournot.translate.links import Links
from pyomo_cournot.translate.outline import Outline
from pyomo_cournot.translate.ownership import check_uses, owners
from pyomo_cournot.translate.survey import Subject, Survey, find_game, survey
from pyomo_cournot.translate.variables import limits, strategy_bounds, values


@dataclass(frozen=True)
class Reading:
    """A game, and the Pyomo components behind its positions."""

    survey: Survey
    game: Game
    variables: list[Any]  # in the order of x, which may go on with the selectors of SOS conditions
    fixed: list[Any]

    @property
    def block(self) -> CournotBlock:
        """The game's block."""
        return self.survey.block

    @property
    def firms(self) -> list[Any]:
        """The firms' labels."""
        return self.survey.firms

    @property
    def markets(self) -> list[Any] | None:
        """The markets' labels, or None if the game was declared without."""
        return self.survey.markets

    @property
    def constraints(self) -> list[Any]:
        """The constraints of the first rows. Bounds on totals and SOS conditions follow them."""
        return self.survey.constraints

    @property
    def sos(self) -> list[Any]:
        """The SOS conditions."""
        return self.survey.sos

    def guess(self) -> Vector:
        """The values now in the model as x, with NaN for those that are missing."""
        x = values(self.variables)
        if not self.sos:
            return x
        return np.concatenate(
            [x, sos.selectors_at(self.survey, values(self.survey.roster.variables))]
        )

    def point(self) -> Vector:
        """The values now in the model as x."""
        x = self.guess()
        if not np.isfinite(x).all():
            name = self.variables[int(np.argmin(np.isfinite(x)))].name
            raise CournotError(
                f"{name} has no finite value, so there is no point to examine. "
                "Solve the model or set its variables first."
            )
        return x


def read(model: Any, earlier: Survey | None = None) -> Reading:
    """Read and check the game in `model`. An `earlier` survey is reused if it still holds."""
    with PauseGC(), np.errstate(all="ignore"):
        return _Reader(survey(find_game(model), earlier)).reading()


class _Reader:
    """Puts today's values into a survey."""

    def __init__(self, found: Survey) -> None:
        self.survey = found
        everything, self.markets = found.roster.variables, len(found.totals)
        self.free = np.array([not v._fixed for v in everything], bool)
        self.free[: self.markets] = False
        held = np.flatnonzero(~self.free)[self.markets :]
        self.fixed = [everything[k] for k in held]
        self.values = np.zeros(len(everything))
        self.values[held] = values(self.fixed)
        self.variables = [everything[k] for k in np.flatnonzero(self.free).tolist()]
        self.selectors = sum(sos.runs(found))
        self.size = len(self.variables) + self.selectors
        self.column = np.where(self.free, np.cumsum(self.free) - 1, -1)
        self.column[: self.markets] = self.size + np.arange(self.markets)
        self.links = Links(self.size, self.markets)

    def reading(self) -> Reading:
        found = self.survey
        fixed = self.fixed + [total for total in found.totals if total.fixed]
        checks.fixed_values(fixed)
        checks.fixed_within_bounds(fixed)
        row_low = limits([low for low, _, _ in found.sides], -np.inf)
        row_high = limits([high for _, _, high in found.sides], np.inf)
        checks.right_hand_sides(found, row_low, row_high)
        check_uses(found, self.free)
        pairs, totals = self._sales()
        cost = self._fold(found.cost, found.cost_subject)
        rows = self._fold(found.rows, found.row_subject)
        owner = owners(found, self.free, row_low == row_high, self._by_roster(rows.linear))
        on_totals, total_low, total_high = self._total_bounds()
        lb, ub, integer = strategy_bounds(self.variables)
        off = np.zeros(self.selectors)
        game = Game(
            lb=np.concatenate([lb, off]),
            ub=np.concatenate([ub, off + 1]),
            integer=np.concatenate([integer, off == 0]),
            owner=np.concatenate(
                [owner[self.free], sos.selector_owners(found, owner, self.column)]
            ),
            links=self.links.function(totals),
            cost=cost,
            rows=rows.stacked(on_totals),
            row_low=np.concatenate([row_low, total_low]),
            row_high=np.concatenate([row_high, total_high]),
            row_owner=np.zeros(0, np.intp),
            conduct=self._conduct(),
            scale=Scale(off, off, 1.0),
            price=self._price(),
            pairs=pairs,
            selectors=self.selectors,
        )
        lb, ub = whole(game, game.lb, game.ub)
        game = replace(game, lb=lb, ub=ub, row_owner=row_owners(game))
        if found.sos:
            game = sos.with_sos(game, found, self.column, self.values)
        game = replace(game, scale=measure(game))
        checks.dropped_limits(found, game, self.variables)
        checks.prices(found, game)
        checks.domains(found, game, self.variables)
        return Reading(found, game, self.variables, self.fixed)

    def _fold(self, outline: Outline, subject: Subject) -> Function:
        function = fold(outline, self.column, self.values, self.links, subject)
        checks.finite(function, outline, subject)
        return function

    def _by_roster(self, linear: Entries) -> Entries:
        """The coefficients of the variables, with their positions in the roster as columns."""
        linear = linear.where(linear.col < len(self.variables))
        return linear._replace(col=np.flatnonzero(self.free)[linear.col])

    def _sales(self) -> tuple[Pairs, Function]:
        found = self.survey
        sales = self._fold(found.sales, found.sales_subject)
        checks.linear_sales(found, sales)
        firm, market = np.divmod(np.array(found.pairs, np.intp), self.markets)
        index, coef = self.links.find(sales.linear, len(sales))
        totals = Entries(market[sales.linear.row], sales.linear.col, sales.linear.value).summed()
        return Pairs(firm, market, index, coef, sales.constant), Function(
            scatter(market, sales.constant, self.markets), totals.where(totals.value != 0)
        )

    def _price(self) -> Function:
        column = np.full(len(self.column), -1)
        column[: self.markets] = np.arange(self.markets)
        price = fold(self.survey.price, column, self.values, None, self.survey.price_subject)
        checks.finite(price, self.survey.price, self.survey.price_subject)
        return price

    def _conduct(self) -> Vector:
        found = self.survey
        if found.conduct is None:
            return np.ones(len(found.firms))
        conduct = self._fold(found.conduct, found.conduct_subject).constant
        checks.conduct(found, conduct)
        return conduct

    def _total_bounds(self) -> tuple[Function, Vector, Vector]:
        """A bounded or fixed total is a shared constraint."""
        totals = self.survey.totals
        low, high, integer = strategy_bounds(totals)
        if integer.any():
            raise CournotError(
                f"{totals[int(np.argmax(integer))].name} has an integer domain. "
                "Make the firms' own variables integer instead."
            )
        held = np.array([total.fixed for total in totals])
        low, high = np.where(held, values(totals), low), np.where(held, values(totals), high)
        market = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        entries = Entries(np.arange(len(market)), self.size + market, np.ones(len(market)))
        return Function(np.zeros(len(market)), entries), low[market], high[market]


def row_owners(game: Game) -> Indices:
    """By constraint, the one firm whose variables it uses, or -1."""
    uses = game.in_variables(game.rows.incidence())
    firm = game.owner[uses.col].astype(float)
    first, last = (
        scatter_min(uses.row, firm, len(game.rows)),
        scatter_max(uses.row, firm, len(game.rows)),
    )
    return np.where(first == last, last, -1).astype(np.intp)
