#!/usr/bin/env bash
# Runs the blocks' tests on conda-forge's newest GNU Radio, in an environment that is thrown away. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore

# The solver takes the newest release; the limit keeps it from passing on an older one unnoticed.
scripts/conda-environment.sh "$work/env" 'gnuradio-core>=3.10.12' gnuradio-{grc,iio,soapy,uhd,zeromq}
export PATH=$work/env/bin:$PATH CONDA_PREFIX=$work/env
python -m pip install '.[test]' "numpy==$(python -c 'import numpy; print(numpy.__version__)')"
python -c 'import numpy; from gnuradio import gr; print("GNU Radio", gr.version(), "with NumPy", numpy.__version__)'
python -m pytest -p no:cacheprovider -m "gnuradio and not slow" "$@"
