#!/usr/bin/env bash
# SPDX-License-Identifier: MIT
# guest.sh SCENE: what happens during one boot of the machine that `run` installs on.
set -euo pipefail
# shellcheck source=tests/harness/assert.sh
. /opt/test/assert.sh
installer=/opt/atomik/install.sh
member=(setpriv --reuid member --regid member --init-groups)

version() { atomik info | sed -n 's/^module_version *//p'; }

tables() { atomik list && for name in shared private . ..; do atomik dump "$name"; done; }

# Each scene changes the tables, so that an older saved copy cannot pass for the last.
change_tables() {
	ends 0 "${member[@]}" atomik accum shared 1 "$RANDOM$RANDOM"
	tables >/opt/test/tables
}

tables_are_kept() {
	prints "$(cat /opt/test/tables)" tables
	prints 'root:atomik 660' stat -c '%U:%G %a' /dev/atomik
	change_tables
}

start_daemon() {
	ends 0 systemctl start atomikd
	until [ -S /run/atomikd/socket ]; do
		ends 0 systemctl is-active atomikd
		sleep 0.2
	done
}

first_boot() {
	prints active systemctl is-active atomik
	prints 'root:atomik 660' stat -c '%U:%G %a' /dev/atomik
	ends 0 "${member[@]}" sh -ec 'atomik create shared --mode 0640 --group atomik; atomik load shared 0 0xDEADBEEF; atomik accum shared 0 0xFF'
	prints 0x00000000deadbe10 "${member[@]}" atomik read shared 0
	ends 0 atomik-gen list
	said python
	ends 0 /opt/test/single_header
	said 0xdeadbe10
	for example in workers workers-static; do
		ends 0 "${member[@]}" /opt/test/$example
		said 'is right'
	done
	ends 2 setpriv --reuid outsider --regid outsider --init-groups atomik read shared 0
	said 'join the atomik group'
	for name in private . ..; do
		atomik create $name --contexts 3
		atomik load $name 2 7
	done
	ends 2 "${member[@]}" atomik read private 2
	# The udev rule alone gives the node its group and mode.
	chown root:root /dev/atomik
	chmod 600 /dev/atomik
	ends 0 udevadm trigger --settle --action=add /dev/atomik
	prints 'root:atomik 660' stat -c '%U:%G %a' /dev/atomik
	ends 1 systemctl is-enabled atomikd
	start_daemon
	change_tables
}

failed_upgrade() {
	tables_are_kept
	hold "${member[@]}"
	ends 1 $installer
	said 'in use' "$holder sleep, of member"
	ends 1 $installer --uninstall
	said "$holder sleep"
	let_go
	start_daemon
	ends 1 $installer
	said 'did not load' 'putting back'
	prints "$(cat /opt/test/version)" version
	prints active systemctl is-active atomikd
	ends 0 /usr/local/libexec/atomik/module current
	tables_are_kept
}

# upgrade_with COMMAND...
upgrade_with() {
	local before
	tables_are_kept
	start_daemon
	before=$(systemctl show -P MainPID atomikd)
	ends 0 "$@"
	said '9.9.9 is loaded' 0x00000000deadbe10
	prints 9.9.9 version
	prints active systemctl is-active atomikd
	[ "$(systemctl show -P MainPID atomikd)" != "$before" ] || fail 'atomikd was not restarted'
	tables_are_kept
	prints 1 sh -c 'dkms status atomik | wc -l'
}

upgrade() {
	upgrade_with $installer
	# A second run has no reason to disturb those who use the module.
	hold "${member[@]}"
	ends 0 $installer
	said 'log in again'
	let_go
	tables_are_kept

	ends 0 /usr/local/libexec/atomik/module unload
	echo 1 >/sys/module/module/parameters/sig_enforce
	ends 3 $installer
	said 'Key was rejected' 'mokutil --import /var/lib/dkms/mok.pub'
	ends 0 modinfo -F signer atomik
	said DKMS
}

without_module() {
	ends 0 systemctl is-active multi-user.target
	prints failed systemctl is-failed atomik
	ends 0 test -s /var/lib/atomik/shared.snapshot
}

only_tables_are_left() {
	ends 1 test -e /sys/module/atomik
	prints '' find /run -xdev -iname '*atomik*'
	prints '' sh -c 'ldconfig -p | grep atomik || true'
	ends 2 getent group atomik
	ends 2 getent passwd atomikd
	prints '...snapshot ..snapshot accounts.conf private.snapshot shared.snapshot' sh -c 'LC_ALL=C ls -A /var/lib/atomik | xargs'
}

uninstall() {
	tables_are_kept
	start_daemon
	ends 0 $installer --uninstall
	only_tables_are_left
	ends 0 $installer --uninstall
}

upgrade_debs() { upgrade_with dpkg -i /opt/debs/new/*.deb; }

purge_debs() {
	tables_are_kept
	start_daemon
	hold "${member[@]}"
	ends 1 dpkg --remove atomik-dkms
	said "$holder sleep"
	let_go
	ends 0 dpkg --purge atomik-dkms atomik-tools libatomik1 libatomik-dev
	only_tables_are_left
}

trap '[ -e /opt/test/passed ] || journalctl -b --no-pager -n 40 -u "atomik*"' EXIT
"$1"
touch /opt/test/passed
