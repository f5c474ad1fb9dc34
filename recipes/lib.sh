# shellcheck shell=bash
# SPDX-License-Identifier: MIT
# What the recipes share. Source it; do not run it.

# A recipe's status 1 means "different", so every failure must become 2.
set -Eeuo pipefail
shopt -s inherit_errexit
trap 'exit 2' ERR

say() { printf '%s: %s\n' "${0##*/}" "$*" >&2; }

die() {
	say "$@"
	exit 2
}

# Prints the script's opening comment.
usage() {
	sed -n '3,/^$/s/^# \?//p' "$0" >&2
	exit 2
}

# digest FILE OPTION...: of the rows on standard input.
digest() { atomik digest ${CAPACITY:+--capacity "$CAPACITY"} --output="$1" "${@:2}"; }

# since_last_run FILE COMMAND...: has `COMMAND... NEW` make a digest, compares
# FILE with it, and returns the status of that. FILE moves on only if all worked.
since_last_run() {
	local file status=0
	file=$(realpath -m -- "$1")
	new=$(mktemp "$file.XXXXXX")
	trap 'rm -f "$new"' EXIT
	"${@:2}" "$new"
	if [ -e "$file" ]; then
		atomik compare "$file" "$new" || status=$?
		((status < 2)) || exit 2
		cp -p "$file" "$file.previous"
	else
		say "this is the first run: later ones will compare with $1"
	fi
	mv "$new" "$file"
	trap - ERR
	return "$status"
}
