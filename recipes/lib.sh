# shellcheck shell=bash
# SPDX-License-Identifier: MIT
# What the recipes share. Source it; do not run it.

# A recipe's status 1 means "different", so every failure must become 2.
set -Eeuo pipefail
shopt -s inherit_errexit
trap 'exit 2' ERR

die() {
	printf '%s: %s\n' "${0##*/}" "$*" >&2
	exit 2
}

# Prints the script's opening comment.
usage() {
	sed -n '3,/^$/s/^# \?//p' "$0" >&2
	exit 2
}

compare() { atomik compare "$@" || exit $(($? == 1 ? 1 : 2)); }

# since_last_run FILE SOURCE OPTION...
since_last_run() {
	local file
	file=$(realpath -ms -- "$1")
	compare --update ${CAPACITY:+--capacity "$CAPACITY"} "${@:3}" -- "$file" "$2"
}
