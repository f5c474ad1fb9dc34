# shellcheck shell=bash
# SPDX-License-Identifier: MIT
# What the tests of the clients and the generator share. Sourcing it makes $work, a folder outside
# the checkout that goes when the test ends, as do the servers that were started with `serve`.

# shellcheck source=tests/harness/assert.sh
. tests/harness/assert.sh

src=$PWD
work=$(mktemp -d)
servers=()
trap '[ ${#servers[@]} = 0 ] || kill "${servers[@]}"; wait; chmod -R u+w "$work"; rm -rf "$work"' EXIT

export PATH=$PATH:/cache/node-tools/node_modules/.bin
export npm_config_audit=false npm_config_fund=false npm_config_update_notifier=false npm_config_prefer_offline=true
export GOMODCACHE=$work/go-modules GONOSUMDB='*' GOFLAGS='-trimpath -buildvcs=false' GOTOOLCHAIN=local CGO_ENABLED=0
export GOPROXY=${ATOMIK_GOPROXY:-file://$work/go-proxy}

# serve FILE COMMAND...: starts a server, and waits until it has made FILE.
serve() {
	"${@:2}" >"$1.log" 2>&1 &
	servers+=($!)
	until [ -e "$1" ]; do
		kill -0 $! 2>/dev/null || fail "$2 ended" "$(cat "$1.log")"
		sleep 0.05
	done
}

# block FILE LANGUAGE: the first code of that language in a page of the manual.
block() { awk -v fence='```'"$2" 'inside && /^```/ { exit } inside; $0 == fence { inside = 1 }' "$1"; }

free_port() { python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'; }

# start_daemon [OPTION...]: also starts the sockets of proxy.py, beside the daemon's.
start_daemon() {
	export ATOMIK_SOCKET=$work/daemon.sock
	serve "$ATOMIK_SOCKET" atomikd --in-process "$@"
	serve "$work/restart.sock" python3 "$src/tests/sdk/together/proxy.py" "$work"
}

# start_tls_daemon: the daemon also listens on $ATOMIK_TEST_PORT, with cert.pem and the password `sesame`.
start_tls_daemon() {
	ATOMIK_TEST_PORT=$(free_port)
	export ATOMIK_TEST_PORT
	(umask 077 && echo sesame >"$work/password")
	ends 0 openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
		-addext subjectAltName=IP:127.0.0.1 -keyout "$work/key.pem" -out "$work/cert.pem"
	start_daemon --listen "127.0.0.1:$ATOMIK_TEST_PORT" --password-file "$work/password" \
		--tls-cert "$work/cert.pem" --tls-key "$work/key.pem"
}

replies_were_lost() { [ "$(wc -l <"$work/resent")" -ge "$1" ] || fail "fewer than $1 writes were sent again"; }

# pack_node_client: makes $work/atomik.tgz as a user would.
pack_node_client() {
	cp -r "$src/userspace/sdk/node" "$work/node-client"
	(cd "$work/node-client" && rm -rf dist node_modules && ends 0 npm install && ends 0 npm pack && mv atomik-*.tgz ../atomik.tgz)
}

# pack_go_module FOLDER VERSION: puts it into the module proxy in $work/go-proxy.
pack_go_module() {
	local module to
	module=$(sed -n 's/^module //p' "$1/go.mod")
	to=$work/go-proxy/$module/@v
	mkdir -p "$to" "$work/go-tree/${module%/*}"
	cp -rL "$1" "$work/go-tree/$module@$2"
	(cd "$work/go-tree" && zip -qrD "$to/$2.zip" "$module@$2")
	cp "$1/go.mod" "$to/$2.mod"
	echo "{\"Version\": \"$2\"}" >"$to/$2.info"
	echo "$2" >"$to/list"
}

# pack_go_client: with go-redis 9 from the proxy in $ATOMIK_GOPROXY, or else with its stand-in.
pack_go_client() {
	local module version
	pack_go_module "$src/userspace/sdk/go" v1.0.0
	if [ -n "${ATOMIK_GOPROXY:-}" ]; then
		GOPROXY=file://$work/go-proxy,$ATOMIK_GOPROXY
		return
	fi
	while read -r module version; do
		rm -rf "$work/stand-in" && mkdir "$work/stand-in"
		printf 'module %s\n\ngo 1.23\n' "$module" >"$work/stand-in/go.mod"
		if [[ $module == */go-redis/v9 ]]; then
			cp "$src/tests/sdk/go/stand-in/redis.go" "$work/stand-in"
			cp -rL /usr/share/gocode/src/gopkg.in/redis.v5 "$work/stand-in/v5"
			find "$work/stand-in/v5" -name '*_test.go' -delete -o -name '*.go' -exec sed -i "s|gopkg.in/redis.v5|$module/v5|" {} +
		fi
		pack_go_module "$work/stand-in" "$version"
	done < <(grep -oE 'github.com/\S+ v\S+' "$src/userspace/sdk/go/go.mod")
}
