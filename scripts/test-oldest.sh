#!/usr/bin/env bash
# Runs the demo and the core's tests on the oldest Python and libraries that pyproject.toml allows. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore

scripts/conda-environment.sh "$work/env" "python=$(sed -n 's/^requires-python = ">=\(.*\)"/\1/p' pyproject.toml)" tomli
export PATH=$work/env/bin:$PATH
python scripts/oldest.py >"$work/oldest.txt"
python -m pip install --constraint "$work/oldest.txt" '.[test]'
python --version
xargs <"$work/oldest.txt"
(cd "$work" && jtr demo >/dev/null)
python -m pytest -p no:cacheprovider -n auto --dist worksteal -m "not (gnuradio or libiio or soapy or chromium or slow)" "$@"
