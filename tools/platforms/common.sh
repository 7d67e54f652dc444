# Sourced by the scripts beside it, with the platform's name. They build a copy in build/NAME, where
# what they download is kept for the next run. PYTHON is the interpreter of `make test`.
set -euo pipefail
cd "$(dirname "$0")/../.."
home=$PWD/build/$1
mkdir -p "$home/tree"
tar -c --exclude='*.so' --exclude=__pycache__ orthantsk tests benchmarks setup.py pyproject.toml \
    README.md LICENSE | tar -xC "$home/tree"
cd "$home/tree"
export OPENBLAS_NUM_THREADS=1
unset OPENBLAS_CORETYPE

PACKAGES=(numpy scipy scikit-learn joblib threadpoolctl narwhals tqdm pytest hypothesis mpmath pandas
    formulaic)
# The kernels, the example of every public name, each method once, and the stored formats.
# shellcheck disable=SC2034
TESTS=(-m pytest -q -p no:cacheprovider tests/kernels tests/test_functions.py
    tests/system/test_platform.py tests/system/test_storage.py orthantsk
    --ignore=orthantsk/{jax,torch,plotting}.py)

# Wheels for another platform: fetch_wheels PYTHON_VERSION PLATFORM_TAG... [-- MORE_PACKAGES]
fetch_wheels() {
    local options=(--python-version "$1" --only-binary :all: --target "$home/packages" --no-compile)
    shift
    while [[ $# -gt 0 && $1 != -- ]]; do options+=(--platform "$1"); shift; done
    [[ -d $home/packages ]] || "$PYTHON" -m pip install -q "${options[@]}" "${PACKAGES[@]}" "${@:2}"
}

# Cython runs here, and the compiler that CC names makes the other platform's modules.
cross_build() {
    "$PYTHON" -m pip install -q "setuptools>=77" "Cython>=3.1"
    "$PYTHON" setup.py -q build_ext --inplace
}
