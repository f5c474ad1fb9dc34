# shellcheck shell=bash
# SPDX-License-Identifier: MIT
# What the harness scripts share. Source it; do not run it.

say() { printf '==> %s\n' "$*" >&2; }

die() {
	printf 'error: %s\n' "$*" >&2
	exit 2
}

# logged LOG COMMAND...: keeps a long step's output in LOG, shows a sign of life
# every half minute, and shows the end of LOG if the step fails.
logged() {
	local log=$1 pid start=$SECONDS next=30
	shift
	(
		trap - INT QUIT # which a background command would ignore
		"$@"
	) >"$log" 2>&1 </dev/null &
	pid=$!
	while kill -0 "$pid" 2>/dev/null || [ -d "/proc/$pid" ]; do
		sleep 0.2
		if ((SECONDS - start >= next)); then
			printf '    %3d s: %.90s\n' "$((SECONDS - start))" "$(tail -n 1 "$log")" >&2
			next=$((next + 30))
		fi
	done
	wait "$pid" && return
	tail -n 30 "$log" >&2
	# The reader is outside the build root.
	case $log in
	/cache/*) log=${ATOMIK_HOST_CACHE:-/cache}${log#/cache} ;;
	/build/*) log=${ATOMIK_HOST_BUILD:-/build}${log#/build} ;;
	esac
	die "that step failed; its whole output is in $log. Run the same command again to retry it."
}

# once STAMP VERSION COMMAND...: runs COMMAND unless it has already run to its
# end for this VERSION. COMMAND must start by clearing what a cut run left.
once() {
	local stamp=$1 version=$2
	shift 2
	[ "$(cat "$stamp" 2>/dev/null)" = "$version" ] && return
	(
		flock -n 9 || { say "Waiting for another run's set-up" && flock 9; }
		[ "$(cat "$stamp" 2>/dev/null)" = "$version" ] && exit
		rm -f "$stamp"
		"$@"
		echo "$version" >"$stamp"
	) 9>"$stamp.lock"
}
