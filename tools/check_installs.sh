#!/usr/bin/env bash
# Runs the README's example outside the checkout: from a wheel that was built from the sdist, and
# from an install by git URL. The second sees only what is committed.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
awk '/^```/ { inside = /python/; next } inside' README.md > "$scratch/example.py"

run_example() { # NAME REQUIREMENT
    "${PYTHON:-python3}" -m venv "$scratch/$1"
    "$scratch/$1/bin/pip" install -q --no-compile "$2"
    (cd "$scratch" && "$1/bin/python" -W error example.py)
}

"${PYTHON:-python3}" -m venv "$scratch/builder"
"$scratch/builder/bin/pip" install -q build
rm -rf dist
"$scratch/builder/bin/pyproject-build" > "$scratch/log" 2>&1 || { cat "$scratch/log"; exit 1; }
run_example wheel "$checkout"/dist/*.whl
run_example git "git+file://$checkout@$(git rev-parse HEAD)"
