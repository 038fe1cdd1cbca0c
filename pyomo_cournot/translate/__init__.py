"""From a Pyomo model to a Game, with every check on the input, and the way back."""
