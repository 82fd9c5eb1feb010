#!/usr/bin/env bash
# Installs the named Debian packages, saying so first.
set -euo pipefail
if ! command -v apt-get >/dev/null; then
    echo "Missing: $*. Install them with your package manager, then run this again." >&2
    exit 1
fi
echo "Installing from apt: $*" >&2
as_root=()
[ "$(id -u)" -eq 0 ] || as_root=(sudo)
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
