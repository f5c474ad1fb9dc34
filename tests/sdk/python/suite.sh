# shellcheck shell=bash
# SPDX-License-Identifier: MIT
# Running the tests and the examples of the installed package.

# unit_tests NAME...: reports as a Rust test binary does.
unit_tests() {
	local log
	log=$(mktemp)
	(cd tests/sdk/python && timeout 600 python3 -W error -W 'ignore:This process:DeprecationWarning' -m unittest "$@") 2>&1 | tee "$log"
	sed -n 's/^Ran \([0-9]*\) .*/test result: ok. \1 passed; 0 failed/p' "$log"
	rm "$log"
}

# examples PYTHON FOLDER: those that use shared tables.
examples() {
	prints 'all tasks are done, and the checksum is 0x3e28020758ac0' "$1" "$2/completion.py"
	cache_example "$@"
}

# cache_example PYTHON FOLDER SOCKET...
cache_example() {
	prints 'at first, tea costs [3, 3, 3]
after node 1 wrote, it costs [10, 10, 10]
after node 2 wrote, it costs [20, 20, 20]
after node 3 wrote, it costs [30, 30, 30]
queries: [5, 5, 5]' "$1" "$2/cache.py" "${@:3}"
}
