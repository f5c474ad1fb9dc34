# shellcheck shell=bash
# SPDX-License-Identifier: MIT
# What the builds of the C and Python packages share. Source it after the harness's lib.sh.

# Builds outside the workspace share this folder, and do not optimize.
export CARGO_TARGET_DIR=/build/cargo-away CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_PROFILE_DEV_DEBUG=false CARGO_INCREMENTAL=0

python_tools=/cache/python-sdk

install_python_tools() {
	say "Installing $* from PyPI (once)"
	rm -rf $python_tools
	logged $python_tools.log pip install --target $python_tools --root-user-action=ignore "$@"
}

need_python_tools() { once $python_tools.done 'maturin numpy' install_python_tools maturin numpy; }

# build_wheel PROFILE FOLDER: builds the wheel into FOLDER/wheels, and installs it into FOLDER/python.
build_wheel() {
	rm -rf "$2"/{wheels,python}
	mkdir -p "$2"
	logged "$2/wheel.log" $python_tools/bin/maturin build --profile "$1" --manifest-path userspace/sdk/python/Cargo.toml --out "$2/wheels"
	pip install --quiet --no-index --target "$2/python" --root-user-action=ignore "$2"/wheels/*.whl
}
