# shellcheck shell=bash
# SPDX-License-Identifier: MIT
# For a longer test that is a list of shell functions. Source it; do not run it.

# shellcheck source=tests/harness/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

# run_checks FUNCTION...: runs each that $ATOMIK_ONLY picks, in a subshell that stops at its first
# error, and closes with 'N passed, N failed'.
run_checks() {
	local check start status passed=0 failed=()
	for check; do
		[[ $check =~ ${ATOMIK_ONLY:-.} ]] || continue
		say "${check//_/ }"
		start=$SECONDS
		(
			set -e
			"$check"
		)
		status=$?
		if ((status)); then failed+=("$check"); else passed=$((passed + 1)); fi
		echo "    ($((SECONDS - start)) s)"
	done
	((${#failed[@]} == 0)) || printf 'FAILED: %s\n' "${failed[@]}"
	echo "$passed passed, ${#failed[@]} failed"
	((passed > 0 && ${#failed[@]} == 0))
}
