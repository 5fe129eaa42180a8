#!/usr/bin/env bash
# VNN-COMP: install_tool.sh v1
set -euo pipefail
[ "${1:-}" = v1 ] || { echo "usage: install_tool.sh v1" >&2; exit 1; }
cd "$(dirname "$0")/../.."
if ! python3 -c 'import ensurepip' 2>/dev/null || ! command -v cc >/dev/null; then
  as_root=$([ "$(id -u)" = 0 ] || echo sudo)
  $as_root apt-get update
  $as_root apt-get install -y python3-venv python3-dev build-essential
fi
python3 -m venv .venv
.venv/bin/python -m pip install .
