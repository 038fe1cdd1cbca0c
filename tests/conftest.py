from pathlib import Path

import pytest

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
