import ctypes.util
import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # tests already run one to a core

import pytest
from click.testing import CliRunner
from hypothesis import settings

from jtr.cli.main import cli
from jtr.estimate.tracking import Tracker

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        Tracker()  # compiles once, before the workers and the commands that they start each would


# These long proofs count as `slow`. Quicker tests of the same code are beside them.
_SLOW = (
    "tests/sim/test_demo.py",  # CI's repeats run the demo itself
    "tests/cli/test_calibrate.py::test_truth_has_a_line",
    "tests/cli/test_detect.py::test_a_real_lte_cell",
    "tests/cli/test_outputs.py::test_a_folder_holds_no_trap",
    "tests/estimate/carrier/test_dense.py::test_the_evidence",
    "tests/estimate/carrier/test_tracking.py::test_in_a_room",
    "tests/estimate/tracking/test_accuracy.py",
    "tests/estimate/tracking/test_conversion.py::test_the_deviations_hold",
    "tests/estimate/tracking/test_faults.py",
    "tests/estimate/tracking/test_integrity.py::test_a_part_of_the_fault_campaign",
    "tests/estimate/tracking/test_multipath_status.py::test_deviations_hold",
    "tests/estimate/tracking/test_noise.py",
    "tests/estimate/tracking/test_sliding_window.py::test_memory_does_not_grow",
    "tests/net/test_tdma.py",
    "tests/phy/test_burst_timing.py",
    "tests/phy/test_first_path.py",
    "tests/phy/test_multipath.py::test_the_two_measures_cover_the_bias",
    "tests/phy/test_numbered.py::test_every_burst_is_read",
    "tests/phy/test_real_recordings.py",
    "tests/sim/test_budget.py::test_nodes_stamp_near_and_far",
    "tests/sim/test_rooms.py",
    "tests/test_docs.py::test_examples_run[gnuradio.md]",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(_SLOW):
            item.add_marker("slow")


def _succeeds(*command, stdin=b""):
    return bool(shutil.which(command[0])) and not subprocess.run(command, input=stdin, capture_output=True).returncode


_NEEDS = {
    "gnuradio": lambda: _succeeds(sys.executable, "-c", "from gnuradio import gr"),
    "libiio": lambda: ctypes.util.find_library("iio"),
    "chromium": lambda: shutil.which("chromium"),
    "soapy": lambda: (
        _succeeds(sys.executable, "-c", "import SoapySDR")
        and _succeeds("c++", "-E", "-xc++", "-", stdin=b"#include <SoapySDR/Version.h>")
    ),
}


@functools.cache
def _installed(marker):
    return bool(_NEEDS[marker]())


def pytest_runtest_setup(item):
    for marker in _NEEDS:
        if item.get_closest_marker(marker) and not _installed(marker):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{marker} is not installed")


@pytest.fixture(scope="session")
def real_data():
    """The folder of recordings from real radios, which are not ours to ship."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"the recordings from real radios are not in {folder}")
    return folder


@pytest.fixture(scope="session")
def jtr():
    """Run a command in this process; it must succeed, or with `fails=True` fail without a traceback."""

    def run(*arguments, fails=False, stdin=None):
        result = CliRunner().invoke(cli, [str(a) for a in arguments], input=stdin, catch_exceptions=False)
        assert (result.exit_code != 0) == fails, result.output
        return result

    return run
