"""Call `solve` and `verify` on a referee's model, and collect what is wrong with the answers."""

import pyomo.environ as pyo

from pyomo_cournot import CournotError, verify
from testbed.referee import POINT_TOL, Referee
from testbed.strategies import Strategies
from testbed.trial import ending_of, notes_of, withdrawals


def plain_referee(model, outputs, walls):
    """For a model whose only variables are its outputs."""
    strategies, names = Strategies(model, outputs, walls), [o.var.name for o in outputs]

    def challengers(firm, point):
        found = strategies.best(firm, [point[name] for name in names])
        return [dict(zip(names, levels, strict=True)) for levels in found]

    owned = {f: [o.var for o in outputs if o.firm == f] for f in model.game.firms}
    return Referee(model, owned, {o.var.name: o.unit for o in outputs}, challengers)


class Calls:
    """The games are bounded and properly declared, so "unbounded" and a refusal are faults."""

    def __init__(self, referee, time_limit, say):
        self.referee, self.time_limit, self.say = referee, time_limit, say
        self.faults = []

    def solve(self, feasible):
        """The ending, and the result and its point if there are any."""
        referee, solver = self.referee, pyo.SolverFactory("cournot_prox")
        try:
            results = solver.solve(referee.model, time_limit=self.time_limit)
        except CournotError as error:
            self.faults.append(f"solve refuses: {error}")
            return "refused", None, None
        ending, eq = ending_of(results), results.equilibrium
        if eq is None:
            self.say(f"\nsolve: {ending}. {results.solver.message}")
            found = withdrawals(notes_of(results))
            if feasible or ending == "unbounded":
                found.append(f"the game is not {ending}")
            self.faults += [f"solve: {fault}" for fault in found]
            return ending, None, None
        point = referee.point()
        self.say(f"\nsolve: {ending}, at {point}\n{eq}")
        found = list(referee.faults(eq, point))
        if any(eq.values.get(name, x) != x for name, x in point.items()):
            found.append(f"the model holds another point than {eq.values}")
        if ending.startswith("optimal") and eq.kind != "global":
            found.append(f"the condition is optimal, with kind {eq.kind}")
        if ending.startswith("feasible") and referee.violations(point, POINT_TOL):
            found.append("the condition is feasible, and the point is not")
        self.faults += [f"solve: {fault}" for fault in found]
        return ending, eq, point

    def verify(self, point):
        """The result at this point, unless it is refused."""
        self.referee.put(point)
        try:
            eq = verify(self.referee.model, time_limit=self.time_limit)
        except CournotError as error:
            self.faults.append(f"verify refuses: {error}")
            return None
        self.say(f"\nverify at {point}\n{eq}")
        at = list(point.values())
        self.faults += [f"verify at {at}: {fault}" for fault in self.referee.faults(eq, point)]
        return eq
