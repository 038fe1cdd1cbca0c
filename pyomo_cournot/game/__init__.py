"""A game and its equilibrium as plain data, without Pyomo."""
