from pathlib import Path

import pytest

from pyomo_cournot.translate.audit import withdrawal

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared_folder(name):
    if not (SHARED / name).is_dir():
        pytest.skip(f"the reference files in ../shared/{name} are not on this machine")
    return SHARED / name


@pytest.fixture
def cases_folder():
    return shared_folder("cases")


@pytest.fixture
def data_folder():
    return shared_folder("data")


@pytest.fixture(autouse=True)
def no_withdrawal(request, monkeypatch):
    """The audit is a net: a test that falls into it has met a fault, whatever it asserts."""
    notes, word = [], withdrawal.withdrawal

    def recorded(claim, evidence):
        notes.append(word(claim, evidence))
        return notes[-1]

    monkeypatch.setattr(withdrawal, "withdrawal", recorded)
    yield
    if notes and not request.node.get_closest_marker("withdraws"):
        pytest.fail(notes[0], pytrace=False)
