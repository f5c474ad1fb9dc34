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

# build_wheel FOLDER OPTION...: builds the wheel into FOLDER/wheels, and installs it into FOLDER/python.
build_wheel() {
	rm -rf "$1"/{wheels,python}
	mkdir -p "$1"
	logged "$1/wheel.log" $python_tools/bin/maturin build --interpreter /usr/bin/python3 --out "$1/wheels" \
		--manifest-path userspace/sdk/python/Cargo.toml "${@:2}"
	pip install --quiet --no-index --target "$1/python" --root-user-action=ignore "$1"/wheels/*.whl
}
