#!/bin/sh
# Type-checks the programs for macOS. Nothing is compiled to machine code, linked or run.
set -eu
target=aarch64-apple-darwin
# conda-forge lacks this target's standard library for the project's own version of Rust.
version=1.96.0
toolchain=$PWD/target/rust-$version

has_target() {
    [ -d "$(rustc --print target-libdir --target $target)" ]
}

if ! has_target && [ ! -d "$toolchain" ] && ! rustup target add $target >/dev/null 2>&1 && command -v micromamba >/dev/null; then
    micromamba create --quiet --yes --no-deps --prefix "$toolchain" --channel conda-forge \
        rust=$version rust-std-$target=$version "rust-std-$(rustc --print host-tuple)=$version"
fi
has_target || PATH=$toolchain/bin:$PATH
if ! has_target; then
    echo "SKIPPED the check for macOS: run \`rustup target add $target\`"
    [ "${CI:-}" != true ]
    exit
fi
# The libraries written in C would need Apple's SDK, and a type check reads none of them.
export CC_aarch64_apple_darwin=true AR_aarch64_apple_darwin=true
CARGO_INCREMENTAL=0 cargo check --workspace --locked --target $target "$@"
