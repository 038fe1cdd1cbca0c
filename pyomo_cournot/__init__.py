"""Nash-Cournot equilibria with nonconvex costs for Pyomo, with a proof of what was found."""

from pyomo_cournot.block import CournotBlock
from pyomo_cournot.errors import CournotError
from pyomo_cournot.piecewise import piecewise_linear

__all__ = ["CournotBlock", "CournotError", "piecewise_linear"]
