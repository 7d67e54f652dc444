#!/usr/bin/env bash
# Builds and tests on conda-forge's free-threaded Python. Needs micromamba.
source "$(dirname "$0")/common.sh" free-threaded

python=$home/root/bin/python
[[ -x $python ]] || micromamba create -qy -p "$home/root" -c conda-forge python-freethreading pip
"$python" -m pip install -q --only-binary :all: "${PACKAGES[@]}" "setuptools>=77" "Cython>=3.1"
"$python" setup.py -q build_ext --inplace
"$python" "${TESTS[@]}" tests/runtime/test_threads.py "$@"
