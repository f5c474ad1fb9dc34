#!/usr/bin/env bash
# SPDX-License-Identifier: MIT
# reload.sh FOLDER: the guest's half of reload.test.
# shellcheck disable=SC2317 # run_cases calls the functions
set -euo pipefail
. tests/harness/assert.sh
module=$1/usr/libexec/atomik/module this=$1/this.ko next=$1/source/atomik.ko
saved=/tmp/saved
export ATOMIK_SAVED_DIR=$saved MODPROBE_OPTIONS='-d /tmp/system' PATH=/tmp/system:$PATH

# The root is read-only, so kmod is pointed at another.
installed=/tmp/system/lib/modules/$(uname -r)
mkdir -p "$installed"
printf '#!/bin/sh\nexec /usr/sbin/modinfo -b /tmp/system "$@"\n' >/tmp/system/modinfo
chmod +x /tmp/system/modinfo

# install_module [FILE]
install_module() {
	rm -f "$installed"/atomik.ko*
	[ $# = 0 ] || xz -0 --check=crc32 <"$1" >"$installed/atomik.ko.xz"
	depmod -b /tmp/system 2>/dev/null
}

# Leaves one table, `a`, whose first context is 1.
start() {
	rm -rf $saved
	for name in $(atomik list | awk 'NR > 1 { print $1 }'); do atomik remove -- "$name"; done
	atomik create a --contexts 1
	atomik accum a 0 1
}

is() { prints "$(printf 0x%016x "$1")" atomik read a 0; }

tables_keep_their_names_owners_and_modes() {
	start
	for name in . .. -x a.snapshot; do atomik create --contexts 2 -- "$name"; done
	setpriv --reuid nobody --regid nogroup --groups atomik atomik create theirs --mode 0464 --group atomik
	before=$(atomik list)
	ends 0 atomik save-all --remove $saved
	prints '' atomik list
	prints 700 stat -c %a $saved
	ends 0 atomik restore-all $saved
	prints "$before" atomik list
	is 1
	# A copy is restored once, so a table that is then removed stays so.
	atomik remove a
	ends 0 atomik restore-all $saved
	ends 2 atomik read a 0
}

# A pipe in the place of the next table's file holds the command up, once `a` is saved.
a_write_between_save_and_removal_is_kept() {
	start
	atomik create b
	mkdir $saved
	mkfifo $saved/b.snapshot
	atomik save-all --remove $saved 2>/dev/null &
	{ test -s $saved/a.snapshot && atomik accum a 0 2; } >$saved/b.snapshot
	wait $!
	prints '' atomik list
	ends 0 atomik restore-all $saved
	is 3
}

nothing_is_removed_while_the_disk_is_full() {
	start
	atomik create big --contexts 65536
	mkdir /tmp/small
	mount -t tmpfs -o size=16k tmpfs /tmp/small
	ends 2 atomik save-all --remove /tmp/small
	said big 'No space left'
	is 1
	ends 0 atomik read big 0
}

a_table_or_file_in_the_way_loses_nothing() {
	start
	atomik create b
	atomik create c
	atomik save-all --remove $saved
	atomik create a
	truncate -s 30 $saved/b.snapshot
	ends 2 atomik restore-all $saved
	said 'another table has that name' damaged '2 of 3'
	is 0
	ends 0 atomik read c 0
	ends 0 atomik save-all --remove $saved
	said 'never restored'
	atomik restore a $saved/a.displaced-by-*
	is 1
}

a_busy_module_names_its_holders() {
	start
	install_module "$next"
	atomik wait a 0 --equals 3 >/dev/null &
	waiter=$!
	until [[ $(atomik list --json) == *'"handles":'[1-9]* ]]; do sleep 0.1; done
	hold setpriv --reuid nobody --groups atomik
	ends 1 "$module" reload
	said 'in use' "$holder sleep, of nobody" "$waiter atomik, of root"
	ends 2 atomik save-all --remove $saved
	said '"a" is open'
	let_go
	atomik accum a 0 2
	wait $waiter
	ends 0 atomik restore-all $saved
	is 3
}

the_old_module_does_not_stay_loaded() {
	start
	install_module "$this"
	ends 0 "$module" current
	install_module "$next"
	ends 1 "$module" current
	ends 0 "$module" reload
	said '9.9.9 is loaded'
	is 1
}

the_node_is_for_the_group_alone() {
	start
	chmod 600 /dev/atomik
	ends 0 "$module" load
	prints 'root:atomik 660' stat -c '%U:%G %a' /dev/atomik
	ends 0 setpriv --reuid nobody --regid nogroup --groups atomik atomik info
	ends 2 setpriv --reuid nobody --regid nogroup --clear-groups atomik info
	said 'log in again'
}

saved_tables_outlast_a_boot_without_the_module() {
	start
	ends 0 "$module" unload
	install_module
	ends 1 "$module" load
	said 'saved tables stay'
	ends 0 "$module" save
	install_module "$next"
	ends 0 "$module" load
	is 1
}

# The last case: signatures stay enforced until the next boot.
a_rejected_key_brings_the_enrolment_step() {
	prints '' "$module" enrol
	ends 0 "$module" unload
	echo 1 >/sys/module/module/parameters/sig_enforce
	ends 3 "$module" load
	said 'Key was rejected by service' 'mokutil --import /var/lib/dkms/mok.pub'
	ends 0 "$module" enrol
	said 'mokutil --import'
}

run_cases tables_keep_their_names_owners_and_modes a_write_between_save_and_removal_is_kept \
	nothing_is_removed_while_the_disk_is_full a_table_or_file_in_the_way_loses_nothing a_busy_module_names_its_holders \
	the_old_module_does_not_stay_loaded the_node_is_for_the_group_alone saved_tables_outlast_a_boot_without_the_module \
	a_rejected_key_brings_the_enrolment_step
