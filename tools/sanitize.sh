#!/usr/bin/env bash
# Runs the tests on a copy built with bounds checks, AddressSanitizer and UBSan. Needs gcc on Linux.
set -euo pipefail
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cd "$(dirname "$0")/.."
tar -c --exclude='*.so' orthantsk tests examples docs setup.py pyproject.toml README.md LICENSE | tar -xC "$copy"
cd "$copy"

flags="-fsanitize=address,undefined -fno-sanitize-recover=undefined -fno-wrapv"
"$PYTHON" -m pip install -q "setuptools>=77" "Cython>=3.1"
ORTHANTSK_CHECKED=1 CC=gcc CFLAGS="$flags" LDFLAGS="$flags" "$PYTHON" setup.py -q build_ext --inplace

# The interpreter is not instrumented: it needs the runtime preloaded, and never frees everything.
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
ASAN_OPTIONS=detect_leaks=0 \
    "$PYTHON" -m pytest -q -n auto tests/kernels tests/engine \
    tests/estimators/test_{awkward_inputs,properties,shortcut,structured_gradients}.py tests/input/test_fields.py \
    tests/probit/model
