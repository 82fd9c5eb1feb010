#!/usr/bin/env bash
# Builds the wheel and tests it outside the checkout, twice:
# alone, with the newest NumPy and SciPy, on the demo and the core's tests; and beside GNU Radio, as a user would install it there.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
work=$(mktemp -d)
trap 'wait; rm -rf "$work"' EXIT
export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1 OPENBLAS_NUM_THREADS=1

.venv/bin/python -m build --outdir "$work" >/dev/null # by way of the source archive, so that it is tested too
wheel=$(echo "$work"/*.whl)
python=$(.venv/bin/python -c 'import os, sys; print(os.path.realpath(sys.executable))')
cd "$work"

# In the background, since installing and compiling use one core each.
(
    "$python" -m venv --system-site-packages beside
    beside/bin/pip install "$wheel" "numpy==$("$python" -c 'import numpy; print(numpy.__version__)')"
    beside/bin/jtr doctor
    beside/bin/jtr grc --compile loopback --out .
    beside/bin/python loopback.py --out-dir run
    beside/bin/jtr report run/log.csv --truth run/truth.csv --out run/report.html
) &
beside=$!

"$python" -m venv alone
alone/bin/pip install "$wheel[test]"
alone/bin/python -c 'import jtr, numpy; print("NumPy", numpy.__version__); jtr.load_profile("pluto-915")'
alone/bin/jtr demo >/dev/null
wait "$beside"
cd "$checkout"
"$work/alone/bin/python" -m pytest -n auto --dist worksteal -m "not (gnuradio or libiio or soapy or chromium or slow)"
