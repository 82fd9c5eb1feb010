"""No command destroys an input, a measurement, or by failing an earlier result."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from jtr.resources import shipped_folder

SOLVE = "solve log.csv --calibration calibration.toml --priors priors.toml"
TRACK = "track log.csv --calibration calibration.toml"
TEMPLATE = "detect n0.sigmf-meta --template short.sigmf-meta"

# Each command with "{}" for an output, and the files that it reads.
WRITERS = {
    f"{TRACK} --out {{}}": "log.csv calibration.toml",
    f"{TRACK} --causal --clocks {{}}": "log.csv calibration.toml",
    f"{SOLVE} --rows {{}}": "log.csv calibration.toml priors.toml",
    f"{SOLVE} --merge sums.json --summarise {{}}": "log.csv calibration.toml priors.toml sums.json",
    "report log.csv --truth truth.csv --calibration calibration.toml --out {}": "log.csv truth.csv calibration.toml",
    "calibrate log.csv --distances truth.csv --out {}": "log.csv truth.csv",
    "assemble n0.stamps.csv n1.stamps.csv --out {}": "n0.stamps.csv n1.stamps.csv",
    "detect n0.sigmf-meta --stamps {}": "n0.sigmf-meta n0.sigmf-data",
    f"{TEMPLATE} --out {{}}": "n0.sigmf-meta n0.sigmf-data short.sigmf-meta short.sigmf-data",
}
# The same for commands that fill a folder, with one of the files that they write there.
FOLDERS = [
    *(
        ("simulate s.toml --save-iq", name)
        for name in ("log.csv", "n1.stamps.csv", "n0.sigmf-data", "calibration.toml")
    ),
    *(("study p.toml --runs 1 --jobs 1 --only partial", name) for name in ("study.csv", "partial.png")),
    ("demo --duration 1", "report.html"),
    pytest.param("grc --compile mine.grc", "loopback.py", marks=pytest.mark.gnuradio),
]


@pytest.fixture(scope="module")
def originals(jtr, tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    (folder / "s.toml").write_text("base = 'pair'\nduration_s = 0.1\n")
    (folder / "p.toml").write_text("base = 'paper'\n")
    (folder / "priors.toml").write_text("[[clock]]\nnode = 'n0'\noffset_s = 0\nskew_ppm = 0\n")
    (folder / "foreign.txt").write_text("".join(f"{10**9 + k} {10**9 + 2 * k}\n" for k in range(9)))
    jtr("simulate", "pair", "--duration", 0.25, "--save-iq", "--out", folder)
    jtr("simulate", "pair", "--duration", 1, "--stamps-only", "--out", folder)
    jtr("solve", folder / "log.csv", "--summarise", folder / "sums.json")
    shutil.copy(folder / "n0.sigmf-meta", folder / "short.sigmf-meta")
    (folder / "short.sigmf-data").write_bytes((folder / "n0.sigmf-data").read_bytes()[:2048])
    shutil.copy(shipped_folder("flowgraphs") / "loopback.grc", folder / "mine.grc")
    return folder


@pytest.fixture(autouse=True)
def folder(originals, tmp_path, monkeypatch):
    shutil.copytree(originals, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def refused(jtr, command, why):
    before = contents()
    assert why in " ".join(jtr(*command.split(), fails=True).stderr.split())
    after = contents()
    assert {path: after[path] for path in before} == before
    assert not [path for path in after if path.suffix == ".partial"]


def output_name(command):
    return "out.html" if command.startswith("report") else "out.json"


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize("command", WRITERS)
def test_no_input_is_written_over(jtr, command, link):
    for source in WRITERS[command].split():
        link(source, output_name(command))
        refused(jtr, command.format(output_name(command)), "also an input")
        os.remove(output_name(command))


@pytest.mark.parametrize("command", WRITERS)
def test_only_a_result_of_the_same_kind_is_replaced(jtr, command):
    out = Path(output_name(command))
    other_log = "log.csv" if "--stamps" in command else "n1.stamps.csv"
    for source in ("foreign.txt", "n1.sigmf-data", other_log):
        shutil.copy(source, out)
        refused(jtr, command.format(out), "which writing would destroy")
    out.write_text("old")
    for _ in range(2):
        jtr(*command.format(out).split())
    assert out.read_text() != "old"


@pytest.mark.parametrize(("command", "name"), FOLDERS)
def test_a_folder_holds_no_trap(jtr, command, name):
    os.mkdir("run")
    shutil.copy("truth.csv", "run")
    shutil.copy("foreign.txt", f"run/{name}" if "sigmf" not in name else "run/log.csv")
    refused(jtr, f"{command} --out run", "which writing would destroy")
    for source in {"s.toml", "p.toml", "mine.grc"}.intersection(command.split()):
        shutil.rmtree("run")
        os.mkdir("run")
        shutil.copy("truth.csv", "run")
        os.link(source, f"run/{name}")
        refused(jtr, f"{command} --out run", "also an input")
    os.remove(f"run/{name}")
    for _ in range(1 if "demo" in command else 2):
        jtr(*command.split(), "--out", "run")


def test_a_failure_after_the_last_row_leaves_the_old_results(jtr):
    for name in ("old.csv", "clocks.csv"):
        Path(name).write_text("old")
    refused(jtr, "track log.csv --causal --reference nobody --out old.csv --clocks clocks.csv", "nobody")


def test_an_interrupted_simulation_leaves_the_earlier_one(jtr, monkeypatch):
    from jtr.cli import simulate

    def interrupted(*arguments, run=simulate.run):
        yield from run(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(simulate, "run", interrupted)
    refused(jtr, "simulate s.toml --seed 5 --save-iq --out .", "Aborted")


@pytest.mark.parametrize("line", ["track - --out log.csv < log.csv", "solve log.csv >> log.csv"])
def test_redirection_hides_no_input(line):
    before = contents()
    done = subprocess.run(f"{sys.executable} -m jtr.cli {line}", shell=True, capture_output=True, text=True)
    assert "also an input" in done.stderr
    assert contents() == before
