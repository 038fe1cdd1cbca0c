import pytest

from pyomo_cournot.proof import spatial


@pytest.fixture
def by_scip(monkeypatch):
    """Parts that the search on nonconvex coordinates would close go to SCIP."""
    monkeypatch.setattr(spatial, "suits", lambda program: False)
