#!/usr/bin/env bash
# Makes an environment in a new folder, from conda-forge alone: conda-environment.sh FOLDER PACKAGE...
set -euo pipefail
if ! command -v micromamba >/dev/null; then
    echo "micromamba is missing. Install it, as mamba's manual describes, and run this again; 'make test' does not need it." >&2
    exit 1
fi
micromamba create --quiet --yes --override-channels --channel conda-forge --prefix "$@" pip >/dev/null
