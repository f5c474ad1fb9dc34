# shellcheck shell=bash
# SPDX-License-Identifier: MIT
# What the tests of the recipes share. Source it; do not run it.
set -euo pipefail

recipes=$PWD/recipes
folder=$(mktemp -d)
servers=()
# A smart shutdown would wait for clients.
trap 'kill -INT "${servers[@]}" 2>/dev/null || true; wait; rm -rf "$folder"' EXIT
cd "$folder" || exit
export PATH=$recipes:$PATH

free_port() {
	python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'
}

# serve LOG READY COMMAND...: starts a server, and waits until LOG says READY.
serve() {
	"${@:3}" >"$1" 2>&1 &
	servers+=($!)
	until grep -qs "$2" "$1"; do
		kill -0 $! || { cat "$1" && exit 1; }
		sleep 0.1
	done
}

# expect WHAT STATUS OUTPUT COMMAND...: the command's standard error is left in ./said.
expect() {
	local output status=0
	output=$("${@:4}" 2>said) || status=$?
	if [ "$status" != "$2" ] || [ "$output" != "$3" ]; then
		printf 'FAILED: %s\nstatus %s, not %s\n%s\n' "$1" "$status" "$2" "$(cat said)"
		diff <(echo "$3") <(echo "$output")
		exit 1
	fi
	echo "ok: $1"
}

lines() { printf '%s\n' "$@"; }
