#!/usr/bin/env bash
# Builds for Windows with MinGW, and tests under Wine. Needs Debian's wine and gcc-mingw-w64-x86-64,
# and micromamba, which fetches conda-forge's Python for Windows.
source "$(dirname "$0")/common.sh" windows

root=$home/root
[[ -d $root ]] || micromamba create -qy -p "$root" -c conda-forge --platform win-64 python=3.11
fetch_wheels 3.11 win_amd64 -- colorama tzdata

# gcc cannot align the stack for wide vectors on Windows, so it must not assume that it has.
CC=x86_64-w64-mingw32-gcc LDSHARED="x86_64-w64-mingw32-gcc -shared" SETUPTOOLS_EXT_SUFFIX=.pyd \
    CPPFLAGS="-I$root/include -DMS_WIN64" CFLAGS="-Wa,-muse-unaligned-vector-move" \
    LDFLAGS="-static-libgcc $root/python311.dll" cross_build

# Wine's own C runtime lacks functions that NumPy calls, so Microsoft's is taken from beside Python.
export WINEPREFIX=$home/wine WINEDEBUG=-all WINEDLLOVERRIDES="ucrtbase=n,b;mscoree,mshtml="
export WINEPATH="Z:$root/Library/bin" PYTHONPATH="Z:$home/packages"
wine "$root/python.exe" "${TESTS[@]}" "$@" < /dev/null 2>&1 | cat
