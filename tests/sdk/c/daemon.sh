# shellcheck shell=bash
# SPDX-License-Identifier: MIT
# A folder $work, and a daemon in it, which both end with the script.

work=$(mktemp -d) daemons=0
trap 'jobs -p | xargs -r kill 2>/dev/null || true; wait; rm -rf "$work"' EXIT

# start_daemon OPTION...: sets $daemon and ATOMIK_SOCKET.
start_daemon() {
	export ATOMIK_SOCKET=$work/socket-$((++daemons))
	atomikd "$@" 2>"$ATOMIK_SOCKET.log" &
	daemon=$!
	until atomik list >/dev/null 2>&1; do
		kill -0 $daemon 2>/dev/null || { cat "$ATOMIK_SOCKET.log" && exit 1; }
		sleep 0.05
	done
}
