"""Games from the literature. Each file has `build()`, and a `model` for `pyomo solve`."""
