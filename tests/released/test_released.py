"""What was written against the first release still works. Never edit the other files here to make a test pass."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from support import surface

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "surface.json").read_text())


def breaks(old, new):
    """Return how a call that suited the arguments `old` could fail, or mean something else, with `new`."""

    def parts(words):
        star = next((k for k, word in enumerate(words) if word.startswith("*")), len(words))
        named = dict(word.partition("=")[::2] for word in words if not word.startswith("*"))
        return [word.partition("=")[0] for word in words[:star]], named, {w for w in words if w.strip("*") != w != "*"}

    (old_order, old_defaults, old_rest), (new_order, new_defaults, new_rest) = parts(old), parts(new)
    faults = [f"the order was {old_order}"] * (new_order[: len(old_order)] != old_order)
    faults += [f"{name} is gone" for name in (old_defaults.keys() - new_defaults.keys()) | (old_rest - new_rest)]
    faults += [
        f"{name} is required" for name in new_defaults if not new_defaults[name] and old_defaults.get(name, "new")
    ]
    # A default may become None, which is how a value comes to depend on the other arguments.
    kept = {name for name in old_defaults if old_defaults[name] and new_defaults.get(name) not in (None, "", "None")}
    return faults + [f"{name} has a new default" for name in kept if old_defaults[name] != new_defaults[name]]


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        ("a b=1 d=2 * c=0 e=3", None),
        ("a d=2 b=1 * c=0", "the order was ['a', 'b']"),
        ("a * b=1 c=0", "the order was ['a', 'b']"),
        ("a b=1", "c is gone"),
        ("a b=1 * c", "c is required"),
        ("a b=1 * c=0 d", "d is required"),
        ("a b=2 * c=0", "b has a new default"),
    ],
)
def test_the_comparison_sees_each_kind_of_break(new, fault):
    assert breaks(["a", "b=1", "*", "c=0"], new.split()) == [fault] * bool(fault)


@pytest.mark.parametrize("part", ["library", pytest.param("blocks", marks=pytest.mark.gnuradio)])
def test_every_released_call_is_still_accepted(part):
    today = getattr(surface, part)()
    assert sorted(RELEASED[part].keys() - today.keys()) == []
    faults = {name: breaks(old, today[name]) for name, old in RELEASED[part].items() if old is not None}
    assert {name: found for name, found in faults.items() if found} == {}


def test_every_released_command_line_is_still_accepted():
    released, today = RELEASED["commands"], surface.commands()
    assert sorted(released.keys() - today.keys()) == []
    commands = {name.split()[0] for name in released}
    for name, new in today.items():
        if old := released.get(name):
            assert new["required"] <= old["required"] and new["repeats"] >= old["repeats"], name
            assert new["switch"] == old["switch"], name
            assert not new["choices"] or set() < set(old["choices"]) <= set(new["choices"]), name
        elif name.split()[0] in commands:
            assert not new["required"], name


def test_companion_still_has_every_released_block_parameter_and_port(pytestconfig):
    today = surface.palette(pytestconfig.rootpath)
    assert sorted(RELEASED["palette"].keys() - today.keys()) == []
    assert [name for name, options in RELEASED["palette"].items() if not set(options) <= set(today[name])] == []


def run(folder, *arguments):
    shutil.copy(HERE / "two.toml", folder)
    done = subprocess.run([sys.executable, *map(str, arguments)], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_released_script_runs(tmp_path):
    run(tmp_path, HERE / "script.py")


@pytest.mark.gnuradio
def test_a_released_python_flowgraph_runs(tmp_path):
    run(tmp_path, HERE / "flowgraph.py")


@pytest.mark.slow
@pytest.mark.gnuradio
def test_a_flowgraph_saved_by_companion_with_the_release_runs(jtr, tmp_path):
    jtr("grc", "--compile", HERE / "loopback.grc", "--out", tmp_path)
    run(tmp_path, "loopback.py", "--scenario", "two.toml", "--out-dir", "out")
    rows = csv.DictReader(line for line in (tmp_path / "out" / "ranges.csv").read_text().splitlines() if line[0] != "#")
    ranges_m = [float(row["range_m"]) for row in rows if row["range_m"]]
    assert len(ranges_m) > 30 and np.median(ranges_m) == pytest.approx(90, abs=0.2)
