#!/usr/bin/env bash
# VNN-COMP: prepare_instance.sh v1 CATEGORY NETWORK PROPERTY
# Nothing is computed ahead of time. An instance whose files are missing is skipped.
set -euo pipefail
[ "${1:-}" = v1 ] && [ $# -eq 4 ] || { echo "usage: prepare_instance.sh v1 CATEGORY NETWORK PROPERTY" >&2; exit 1; }
# Several networks come as one list, [('f', 'a.onnx'), ('g', 'b.onnx')], which the run itself reads.
{ [ -r "$3" ] || [[ $3 == \[* ]]; } && [ -r "$4" ]
