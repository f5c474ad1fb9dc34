# shellcheck shell=bash
# SPDX-License-Identifier: MIT

# commit_checkout FOLDER: makes a git repository of the checkout as it stands.
commit_checkout() {
	mkdir "$1"
	tar -c --exclude=./.git --exclude=./target . | tar -C "$1" -x
	git -C "$1" init -q
	git -C "$1" add -A
	git -C "$1" -c user.name=test -c user.email=test@localhost commit -qm 'The checkout as it stands'
}
