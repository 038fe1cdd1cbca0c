"""The firms' first-order conditions, written from the user's own Pyomo expressions."""
