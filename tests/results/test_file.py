"""Saving and opening. The files in `files/` are never rewritten: every release must open them."""

import collections
import copy
import dataclasses
import datetime
import decimal
import enum
import json
import math
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pyomo_cournot import CournotError, Equilibrium, merger, verify
from tests.results.games import LABELS, OSLO, SUMMER, WINTER, labelled, seasons
from tests.support import small_games as games
from tests.support.solving import place, run, solve

FIRST = Path(__file__).parent / "files" / "version_1.json"
FIRST_LABELS = FIRST.with_name("version_1_labels.json")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "résultat.json"


def document(source=FIRST):
    return json.loads(source.read_bytes())


def opened(content, path):
    path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    return Equilibrium.open(path)


def shown(eq):
    """All that a user can see, with the labels' types and each float's last digit."""
    public = [getattr(eq, f.name) for f in dataclasses.fields(eq) if not f.name.startswith("_")]
    tables = [eq.to_frame(what) for what in (None, "firms", "markets", "variables", "duals")]
    cells = [(table.to_dict("list"), table.dtypes.tolist()) for table in tables]
    return repr([public, eq.values, eq.duals, cells]), str(eq), eq._repr_html_()


def test_version_1_opens_with_its_right_values():
    eq = Equilibrium.open(FIRST)
    assert eq.kind == "global" and eq.variational and not eq.deviation and not eq.notes
    assert eq.price == approx({WINTER: 12, SUMMER: 10})
    sales = {("Nørd", WINTER): 5.5, ("Nørd", SUMMER): 4, ("south", WINTER): 2.5}
    assert eq.sales == approx(sales) and eq.sales["south", SUMMER] == 0
    assert eq.profit == approx({"Nørd": 87, "south": 17.5})
    assert eq.max_regret == max(eq.regret.values()) < min(eq.regret_threshold.values()) < 1e-4
    assert eq.values["season[2030-07-01].output[Nørd,1]"] == approx(4)
    assert eq.duals == approx({"season[2030-01-01].cap": 4.5})
    assert eq.iterations == len(eq.history) > 0 and eq.history[-1].residual < 1e-8
    assert eq.cross_check.agrees and eq.subsolver == "highs"
    m = seasons()
    eq.load(m)
    plant = m.season[SUMMER].output["Nørd", 1]
    assert (plant.value, m.rc[plant], m.dual[m.season[WINTER].cap]) == approx((4, 4, 4.5))
    assert verify(m).kind == "global"


def test_version_1_opens_with_its_labels_and_deviations():
    eq = Equilibrium.open(FIRST_LABELS)
    assert list(map(repr, eq.profit)) == list(map(repr, LABELS))
    assert eq.kind == "none" and eq.price == 20
    assert [eq.deviation[label].gain for label in LABELS] == approx([100] * len(LABELS))
    assert eq.deviation["pair", 1].values == approx({"q[pair,1]": 10})


def at(m, point, **options):
    place(m.q, point)
    return verify(m, **options)


RESULTS = {
    "blocks": lambda: solve(seasons(), cross_check=True),
    "labels": lambda: verify(labelled(LABELS)),
    "unproved": lambda: solve(games.duopoly(), target="stationary", method="fixed_step"),
    "radius": lambda: at(games.square_root_game(), [9, 0], radius=0.01),
    "infeasible": lambda: at(games.square_root_game(), [9, -1]),
    "unbounded": lambda: at(games.unbounded_game(), [1, 1]),
    "integer": lambda: run(games.game_without_equilibrium(), cross_check=True).equilibrium,
    "merged": lambda: merger(games.two_markets(), [1, 2]).after,
}


@pytest.mark.parametrize("name", RESULTS)
def test_the_opened_result_is_the_saved_one(name, path):
    eq = RESULTS[name]()
    eq.save(path)
    content = path.read_bytes()
    json.loads(content.decode("utf-8"), parse_constant=pytest.fail)
    later = pickle.loads(pickle.dumps(Equilibrium.open(str(path))))
    assert later == eq and shown(later) == shown(eq)
    assert later != dataclasses.replace(eq, residual=0.5)
    later.save(path)
    assert path.read_bytes() == content and os.listdir(path.parent) == [path.name]


def with_label(label):
    eq = Equilibrium.open(FIRST)
    return dataclasses.replace(eq, price={label: 12.0, SUMMER: 10.0})


@pytest.mark.parametrize(
    "label",
    [
        *(None, "", "nan", "\\", "\udc80\n\u2028", 10**30, -0.0, 5e-324, (), (1, (2.0, (None,)))),
        datetime.datetime(2030, 3, 31, 2, 30, tzinfo=OSLO),  # the clocks skip it
        datetime.datetime(1, 1, 1, microsecond=1, tzinfo=datetime.timezone.utc),
        pd.Timestamp("2030-01-01").as_unit("s"),
        pd.Timestamp("2030-01-01 00:00-03:30"),
        pd.Timestamp("2030-10-27 01:30", tz="UTC").tz_convert("Europe/Oslo"),  # they repeat it
        pd.Timestamp("1850-01-01", tz="Europe/Oslo"),
        pd.Timestamp("1850-01-01", tz="America/New_York"),  # an offset with seconds
        *(np.True_, np.uint64(2**64 - 1), np.float16("inf"), np.float64(0.1), np.str_("")),
        np.datetime64("2030-01-01T00:00:00.000000001"),
    ],
    ids=ascii,
)
def test_a_label_keeps_its_type_and_value(label, path):
    with_label(label).save(path)
    later = next(iter(Equilibrium.open(path).price))
    assert repr(later) == repr(label) and type(later) is type(label)
    assert getattr(later, "unit", None) == getattr(label, "unit", None)


@pytest.mark.parametrize(
    "label",
    [
        frozenset([1]),
        pd.Period("2030Q1"),
        decimal.Decimal(1),
        enum.IntEnum("Fuel", "gas").gas,
        collections.namedtuple("Site", "x y")(1, 2),
        *(b"bytes", math.nan, pd.NaT, np.datetime64("NaT", "s"), np.complex64(1)),
    ],
    ids=repr,
)
def test_another_label_is_refused_by_name_and_no_file_changes(label, path):
    for before in ([], [path]):
        with pytest.raises(CournotError, match=type(label).__name__) as error:
            with_label(("inside", label)).save(path)
        assert repr(label) in str(error.value) and list(path.parent.iterdir()) == before
        assert not before or path.read_text() == "earlier"
        path.write_text("earlier")


@pytest.mark.parametrize("fault", [OSError(28, "No space left"), KeyboardInterrupt()])
def test_a_save_that_fails_midway_leaves_the_earlier_file(fault, path, monkeypatch):
    def fail(descriptor):
        raise fault

    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(CournotError if isinstance(fault, OSError) else KeyboardInterrupt):
        Equilibrium.open(FIRST).save(path)
    assert path.read_text() == "earlier" and list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX links and modes")
def test_saving_keeps_a_link_and_a_files_mode(path):
    path.touch(0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    Equilibrium.open(FIRST).save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert Equilibrium.open(path).kind == "global"


def test_bad_paths(tmp_path):
    for call in (Equilibrium.open, Equilibrium.open(FIRST).save):
        for bad in (tmp_path, tmp_path / "no" / "such.json", None, 1.5, ""):
            with pytest.raises(CournotError, match="path"):
                call(bad)
    with pytest.raises(FileNotFoundError, match=r"such\.json"):
        Equilibrium.open(tmp_path / "such.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_that_went_through_windows(encoding, path):
    text = FIRST.read_text(encoding="utf-8").replace("\n", "\r\n")
    assert shown(opened(text.encode(encoding), path)) == shown(Equilibrium.open(FIRST))


def test_a_file_from_a_program_that_writes_all_numbers_as_floats(path):
    content = json.loads(FIRST.read_bytes(), parse_int=float)
    assert opened(content, path) == Equilibrium.open(FIRST)


def test_unknown_keys_are_ignored_and_optional_ones_have_defaults(path):
    content = document()
    content["later"], content["firms"]["later"] = {"a": [1]}, [1, 2]
    assert opened(content, path) == Equilibrium.open(FIRST)
    required = "format version kind variational residual firms markets sales components variables"
    content = {key: content[key] for key in sorted(required.split())}
    del content["variables"]["firm"], content["variables"]["shadow_price"]
    eq = opened(content, path)
    assert (eq.history, eq.iterations, eq.cross_check, eq.duals) == ((), 0, None, {})
    assert eq.to_frame("variables").shadow_price.isna().all() and "Nørd" in str(eq)


def test_an_unknown_time_zone_keeps_the_instant(path):
    content = FIRST_LABELS.read_bytes().replace(b"Europe/Oslo", b"Europe/Nowhere")
    assert list(opened(content, path).profit)[8] == LABELS[8]


BAD_FILES = {
    "empty": lambda: b"",
    "not a saved equilibrium": lambda: pickle.dumps({"kind": "global"}),
    "Equilibrium.save": lambda: b'{"version": 1}',
    "nested": lambda: b'{"a":"\\\\","b":' + b"[" * 10**6,
    "convert it to UTF-8": lambda: FIRST.read_text(encoding="utf-8").encode("cp1252"),
    "bare NaN": lambda: FIRST.read_bytes().replace(b"null", b"NaN"),
    "same key twice": lambda: FIRST.read_bytes().replace(b'"notes"', b'"kind"'),
    "version 2.*Upgrade": lambda: {"format": document()["format"], "version": 2},
}


@pytest.mark.parametrize("words", BAD_FILES)
def test_a_bad_file_gets_its_reason(words, path):
    with pytest.raises(CournotError, match=f"résultat.json.*{words}"):
        opened(BAD_FILES[words](), path)


def test_a_truncated_file(path):
    content = FIRST.read_bytes().rstrip()
    for length in range(len(content) - 1, 0, -13):
        with pytest.raises(CournotError, match="cut short"):
            opened(content[:length], path)


@pytest.mark.parametrize(
    "table, column, values, words",
    [
        ("firms", "profit", [1], "firms.profit has 1 rows"),
        ("firms", "profit", [1, "2"], r'firms.profit\[1\] is "2"'),
        ("firms", "label", ["a", "a"], "rows 0 and 1 of firms"),
        ("firms", "label", ["a", {"type": "eval", "value": "1"}], "not a label"),
        ("firms", "label", ["a", {"type": "numpy", "dtype": "O", "value": 1}], "not a label"),
        ("firms", "label", ["a", {"type": "numpy", "dtype": "int8", "value": 1.5}], "not a label"),
        ("firms", "regret", [0, "inf"], "say otherwise"),
        ("sales", "firm", [0, 0, 2], "rows of firms"),
        ("sales", "firm", [0, 0, 0.5], "whole number"),
        ("sales", "market", [0, 0, 0], "rows 0 and 1 of sales"),
        ("variables", "index", [None] * 5, "of variables are for the same"),
    ],
)
def test_an_inconsistent_file_says_where(table, column, values, words, path):
    content = document()
    content[table][column] = values
    with pytest.raises(CournotError, match=words):
        opened(content, path)


def test_a_firm_cannot_move_a_rivals_variable(path):
    content = document(FIRST_LABELS)
    content["moves"]["variable"].reverse()
    with pytest.raises(CournotError, match="belongs to another firm"):
        opened(content, path)


def places(node, trail=()):
    """The way to each value of a document, and to the last of each list."""
    keys = node if isinstance(node, dict) else range(len(node))[-1:]
    for key in keys:
        yield *trail, key
        if isinstance(node[key], dict | list):
            yield from places(node[key], (*trail, key))


@pytest.mark.parametrize("source", [FIRST, FIRST_LABELS], ids=lambda source: source.stem)
def test_any_one_wrong_value_is_refused_or_harmless(source, path):
    original = document(source)
    for *trail, last in places(original):
        for wrong in (None, "x", -1, 10**400, [], {}):
            parent = content = copy.deepcopy(original)
            for key in trail:
                parent = parent[key]
            parent[last] = wrong
            try:
                eq = opened(content, path)
            except CournotError:
                continue
            assert str(eq) and eq.values
