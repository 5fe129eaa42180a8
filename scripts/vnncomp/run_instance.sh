#!/usr/bin/env bash
# VNN-COMP: run_instance.sh v1 CATEGORY NETWORK PROPERTY RESULTS TIMEOUT
# KRELU_DEVICE and KRELU_MEMORY_BUDGET, as in cpu and 8G, override the defaults.
set -euo pipefail
[ "${1:-}" = v1 ] && [ $# -eq 6 ] || { echo "usage: run_instance.sh v1 CATEGORY NETWORK PROPERTY RESULTS TIMEOUT" >&2; exit 1; }
python="$(dirname "$0")/../../.venv/bin/python"
[ -x "$python" ] || python=python3
# The result stays "error" unless the run gets to the end.
echo error > "$5"
"${PYTHON:-$python}" -m krelu_torch verify "$3" "$4" --timeout "$6" --out "$5" \
  ${KRELU_DEVICE:+--device "$KRELU_DEVICE"} ${KRELU_MEMORY_BUDGET:+--memory-budget "$KRELU_MEMORY_BUDGET"}
