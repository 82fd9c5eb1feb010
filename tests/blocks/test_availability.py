import os
import subprocess
import sys

import pytest


def failure(tmp_path, gr_source, program="", **environment):
    """Import the blocks beside a made-up GNU Radio, and return the last line of the error."""
    (tmp_path / "gnuradio").mkdir()
    (tmp_path / "gnuradio" / "__init__.py").touch()
    if gr_source:
        (tmp_path / "gnuradio" / "gr.py").write_text(gr_source)
    command = [sys.executable, "-c", program or "import jtr; import jtr.blocks"]
    environment = {**os.environ, "PYTHONPATH": str(tmp_path), "PATH": str(tmp_path), **environment}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 1
    return result.stderr


@pytest.mark.parametrize(
    ("gr_source", "advice"),
    [
        ("", "apt install gnuradio"),
        ("raise ImportError('initialization failed')", "numpy<2"),
        ("def version(): return '3.8.2.0'", "need GNU Radio 3.10"),
    ],
)
def test_a_gnu_radio_that_cannot_be_used_gives_advice(tmp_path, gr_source, advice):
    assert advice in failure(tmp_path, gr_source).splitlines()[-1]


def test_jtr_grc_says_in_one_line_that_this_python_cannot_see_gnu_radio(tmp_path):
    (tmp_path / "gnuradio-config-info").touch(0o755)
    (line,) = failure(tmp_path, "", "from jtr.cli.main import cli; cli(['grc'])").splitlines()
    assert "cannot see it" in line and "--system-site-packages" in line
