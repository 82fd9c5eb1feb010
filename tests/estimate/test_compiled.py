"""When Numba is loaded, and where its machine code is kept."""

import os
import subprocess
import sys

import pytest

import jtr
from jtr.estimate import compiled
from support.logs import make_log

KERNEL = """
from jtr.estimate.compiled import kernel

@kernel(float)
def double(x):
    return 2 * x

print(double(2.0))
"""


@pytest.mark.parametrize("words", [["solve", "log.csv"], ["track", "--help"], ["simulate", "paper", "--out", "run"]])
def test_commands_that_do_not_track_do_not_load_numba(tmp_path, words):
    jtr.write_log(tmp_path / "log.csv", make_log(2, 1).log)
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jtr.cli", *words], cwd=tmp_path, capture_output=True, text=True
    )
    assert ran.returncode == 0
    assert " numpy" in ran.stderr and "numba" not in ran.stderr


def test_the_first_run_says_that_it_compiles_and_the_second_does_not(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    runs = [
        subprocess.run([sys.executable, "kernel.py"], cwd=tmp_path, env=environment, capture_output=True, text=True)
        for _ in range(2)
    ]
    assert [(run.stdout, "Compiling" in run.stderr) for run in runs] == [("4.0\n", True), ("4.0\n", False)]


@pytest.fixture
def cache_folder(tmp_path, monkeypatch):
    """For a package in `tmp_path` that cannot be written to, even by root."""
    for name in ("tuning.py", "__pycache__"):
        (tmp_path / name).write_text("GATE = 5")
    monkeypatch.setattr(compiled, "__file__", str(tmp_path / "compiled.py"))
    monkeypatch.setattr(compiled._CONFIG, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    return compiled._cache_folder.__wrapped__


def test_a_read_only_install_caches_in_the_users_folder_or_not_at_all(cache_folder, tmp_path, monkeypatch):
    assert cache_folder().parent == tmp_path / "home" / "gr-jtr"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "tuning.py"))
    assert cache_folder() is None


def test_a_changed_threshold_or_routine_is_compiled_afresh(cache_folder, tmp_path):
    folders = [cache_folder()]
    for name, text in (("tuning.py", "GATE = 4"), ("model.py", "@routine"), ("plain.py", "x = 1")):
        (tmp_path / name).write_text(text)
        folders.append(cache_folder())
    assert len(set(folders)) == 3 and folders[2] == folders[3]
