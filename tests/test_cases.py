"""Every published reference game, from no starting point."""

import pytest

from tests.support import cases
from tests.support.solving import solve


@pytest.mark.parametrize("name", cases.CASES)
def test_the_verified_answer_is_reached_proved_and_confirmed_by_ipopt(cases_folder, name):
    case = cases.load(cases_folder, name)
    m = cases.build(case)
    eq = solve(m, cross_check=True)
    assert (eq.kind, eq.subsolver) == ("global", "highs")
    assert eq.cross_check.agrees
    # Plants may tie in cost, so it is each firm's sales that are unique.
    expected = cases.sales_by_firm(case, case["verified"])
    assert {pair: eq.sales[pair] for pair in expected} == pytest.approx(
        expected, rel=1e-6, abs=1e-9
    )
    computed = {variable: m.x[variable].value for variable in case["published"]}
    assert computed == pytest.approx(case["published"], rel=1e-6, abs=case["published_tol"])


def test_no_reference_game_is_left_out(cases_folder):
    assert sorted(path.stem for path in cases_folder.glob("*.json")) == sorted(cases.CASES)
