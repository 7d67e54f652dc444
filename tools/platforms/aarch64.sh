#!/usr/bin/env bash
# Builds for 64-bit Arm, and tests under emulation. Needs Debian's qemu-user and gcc-aarch64-linux-gnu.
source "$(dirname "$0")/common.sh" aarch64

root=$home/root
if [[ ! -d $root ]]; then # Debian's Python for Arm, unpacked without touching this system
    mkdir -p "$home"/apt/{lists,archives}/partial
    apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
        -o Dir::State="$home/apt" -o Dir::State::status=/dev/null -o Dir::Cache="$home/apt"
        -o APT::Sandbox::User="$(id -un)")
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends python3 libpython3-dev libstdc++6
    for package in "$home"/apt/archives/*.deb; do dpkg -x "$package" "$root"; done
fi
version=$(readlink "$root/usr/bin/python3")
fetch_wheels "${version#python}" manylinux_2_28_aarch64 manylinux2014_aarch64

CC=aarch64-linux-gnu-gcc LDSHARED="aarch64-linux-gnu-gcc -shared" SETUPTOOLS_EXT_SUFFIX=.so \
    CPPFLAGS="-I$root/usr/include/$version -idirafter $root/usr/include" cross_build

# The Cortex-A72 has NEON but not SVE, as Apple's processors do.
PYTHONPATH=$home/packages qemu-aarch64 -cpu cortex-a72 -L "$root" "$root/usr/bin/$version" "${TESTS[@]}" "$@"
