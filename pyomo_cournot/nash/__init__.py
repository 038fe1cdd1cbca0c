"""From a stationary point to a proved Nash equilibrium."""
