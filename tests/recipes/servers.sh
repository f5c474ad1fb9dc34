# shellcheck shell=bash
# SPDX-License-Identifier: MIT
# What the tests with servers share. Source it; do not run it.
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
		diff <(echo "$3") <(echo "$output") | head -n 30
		exit 1
	fi
	echo "ok: $1"
}

lines() { printf '%s\n' "$@"; }

# said TEXT, never_said TEXT: of the last command of `expect`.
said() { grep -qF -- "$1" said || { cat said && exit 1; }; }
never_said() { ! grep -F -- "$1" said || exit 1; }

# to_closed_pipe COMMAND...: runs it with an output whose reader has gone.
to_closed_pipe() {
	local pipe
	exec {pipe}> >(:)
	wait $!
	"$@" >&"$pipe"
}

# Makes ca.crt, server.crt for 127.0.0.1 with server.key, and other.crt, which signed nothing.
certificates() {
	local new=(openssl req -x509 -quiet -days 1 -noenc -newkey ec -pkeyopt ec_paramgen_curve:P-256)
	"${new[@]}" -subj /CN=ca -keyout ca.key -out ca.crt
	"${new[@]}" -subj /CN=other -keyout other.key -out other.crt
	"${new[@]}" -subj /CN=server -keyout server.key -out server.crt -CA ca.crt -CAkey ca.key \
		-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE
}

# serve_postgresql FOLDER PORT SETTING...
serve_postgresql() {
	serve "$1.log" 'ready to accept' "${unprivileged[@]}" "$bin/postgres" -D "$1" -p "$2" -h 127.0.0.1 -k '' -F "${@:3}"
}

# start_postgresql SETTING...: a new server, which is then at $port and is $primary to `sql`.
start_postgresql() {
	bin=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
	export PGHOST=127.0.0.1 PGUSER=owner PGPASSWORD=$SRANDOM$SRANDOM PGDATABASE=postgres
	echo "$PGPASSWORD" >password
	# PostgreSQL refuses to run as root.
	unprivileged=()
	if [ "$(id -u)" = 0 ]; then
		chown -R nobody .
		unprivileged=(setpriv --reuid nobody --regid nogroup --clear-groups)
	fi
	"${unprivileged[@]}" "$bin/initdb" -D primary -U owner --pwfile password -A scram-sha-256 --no-sync -E UTF8 >/dev/null
	port=$(free_port)
	# shellcheck disable=SC2034 # for the caller
	primary=port=$port
	serve_postgresql primary "$port" "$@"
}

sql() { psql -XqtA -v ON_ERROR_STOP=1 -d "$1" -c "$2"; }
