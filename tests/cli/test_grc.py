import os
import sys
from pathlib import Path

import pytest

from jtr.resources import shipped_folder


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GRC_BLOCKS_PATH", "their/blocks")
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.gnuradio
def test_companion_opens_a_copy_with_this_python_and_keeps_the_users_edits(jtr, monkeypatch):
    started = []
    monkeypatch.setenv("DISPLAY", ":unused")
    monkeypatch.setattr(os, "execv", lambda _, command: started.append(command))
    jtr("grc", "loopback")
    ((python, script, flowgraph),) = started
    assert (python, Path(script).name) == (sys.executable, "gnuradio-companion")
    assert Path(flowgraph) == Path("loopback.grc").resolve()
    assert Path(flowgraph).read_text() == (shipped_folder("flowgraphs") / "loopback.grc").read_text()
    assert os.environ["GRC_BLOCKS_PATH"].split(os.pathsep) == ["their/blocks", str(shipped_folder("gr-jtr/grc"))]
    Path(flowgraph).write_text("edited")
    jtr("grc", "loopback")
    assert Path(flowgraph).read_text() == "edited"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent"], "four_nodes, fusion"),
        (["--compile"], "needs a FLOWGRAPH"),
        (["loopback", "--out", "scripts"], "--out is for --compile"),
        pytest.param(["loopback"], "no display", marks=pytest.mark.gnuradio),
    ],
)
def test_a_mistake_is_explained_and_nothing_is_written(jtr, arguments, message):
    assert message in jtr("grc", *arguments, fails=True).output
    assert not os.listdir()
