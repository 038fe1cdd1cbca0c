"""What an economist asks once the equilibrium is known."""
