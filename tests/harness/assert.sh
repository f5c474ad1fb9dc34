# shellcheck shell=bash
# SPDX-License-Identifier: MIT
# Assertions for the install tests. Each ends the script if it does not hold.

fail() {
	printf 'FAILED: %s\n' "$@" >&2
	exit 1
}

# ends STATUS COMMAND...: leaves all that COMMAND printed in $output.
ends() {
	local status=0
	output=$("${@:2}" 2>&1 </dev/null) || status=$?
	[ $status = "$1" ] || fail "status $status, not $1: ${*:2}" "$output"
}

# said TEXT...: each is in $output.
said() {
	local text
	for text; do
		[[ $output == *"$text"* ]] || fail "'$text' is not in:" "$output"
	done
}

# prints TEXT COMMAND...
prints() {
	ends 0 "${@:2}"
	[ "$output" = "$1" ] || fail "${*:2} printed" "$output" "and not" "$1"
}

# set_version CHECKOUT 'MAJOR, MINOR, PATCH'
set_version() { sed -i "/^const VERSION/s/= \[.*\]/= [$2]/" "$1/module/atomik.rs"; }

# apt_entries NAME VERSION...: prints those packages as a repository's index lists them.
apt_entries() { printf 'Package: %s\nVersion: %s\nArchitecture: all\nFilename: none\nSize: 1\n\n' "$@"; }

# hold COMMAND...: starts a `sleep` that has the device open, through COMMAND, and sets $holder.
hold() {
	"$@" sh -c 'exec sleep 3600 </dev/atomik' &
	holder=$!
	until [ "$(cat /proc/$holder/comm)" = sleep ]; do
		kill -0 $holder || fail 'the holder ended'
		sleep 0.1
	done
}

let_go() { kill "$holder" && { wait "$holder" || true; }; }

# run_cases FUNCTION...: runs each in a shell of its own, and reports as a Rust test binary does.
run_cases() {
	local name failed=0
	set +e
	for name; do
		(
			set -e
			"$name"
		)
		# shellcheck disable=SC2181 # as a condition, the case would run without -e
		if [ $? = 0 ]; then echo "test $name ... ok"; else echo "test $name ... FAILED" && failed=$((failed + 1)); fi
	done
	echo "test result: done. $(($# - failed)) passed; $failed failed"
	[ $failed = 0 ]
}
