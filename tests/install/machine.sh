# shellcheck shell=bash
# SPDX-License-Identifier: MIT
# A Debian machine to install on: a folder that is entered as a chroot, to
# compile at native speed, and booted under systemd, for all else.

# shellcheck source=tests/harness/qemu.sh
. tests/harness/qemu.sh

work=/build/install
root=$work/root

# on_machine COMMAND...: runs COMMAND in the chroot, with the checkout's copies in /opt.
on_machine() {
	# shellcheck disable=SC2016 # expanded by the inner shell
	unshare --mount sh -ec '
		for dir in dev proc sys; do mount --rbind /$dir "$0/$dir"; done
		for file in resolv.conf hosts host-certificates.crt; do
			[ ! -e /etc/$file ] || cp /etc/$file "$0/etc/"
		done
		exec chroot "$0" env -u CARGO_TARGET_DIR -u PYTHONPATH HOME=/root INITRD=No DEBIAN_FRONTEND=noninteractive \
			PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin "$@"' "$root" "$@"
}

# Debian 13 with a backports kernel, and with no compiler, headers or package lists.
bootstrap() {
	local root=$work/base
	rm -rf --one-file-system "$root"
	mmdebstrap --mode=root --variant=apt --aptopt='Acquire::Retries "3"' --dpkgopt=force-unsafe-io \
		--include=systemd-sysv,udev,kmod,passwd,procps,initramfs-tools \
		trixie "$root" /etc/apt/sources.list /etc/apt/sources.list.d/backports.list
	on_machine sh -ec "apt-get update
		apt-get install -y --no-install-recommends -t trixie-backports 'linux-image-$1'
		apt-get distclean
		useradd -m member
		useradd -m outsider
		systemd-machine-id-setup
		systemctl mask getty.target apt-daily.timer apt-daily-upgrade.timer"
}

# new_machine RELEASE
new_machine() {
	mkdir -p "$work"
	once "$work/base.done" "$1" bootstrap "$1"
	rm -rf --one-file-system "$root"
	cp -a --reflink=auto "$work/base" "$root"
}

# boot_machine RELEASE SCENE: boots, runs that function of guest.sh, and shuts down cleanly.
boot_machine() {
	local children=()
	mkdir -p "$root/opt/test"
	rm -f "$root"/opt/test/{passed,log}
	cp tests/harness/assert.sh tests/install/guest.sh "$root/opt/test/"
	cp tests/install/scene.service "$root/etc/systemd/system/"
	share "$work" "$root" always
	run_vm "$work" 1800 2G "$root/boot/vmlinuz-$1" \
		"systemd.wants=scene.service systemd.setenv=SCENE=$2 systemd.default_timeout_start_sec=600" -smp 1 </dev/null
	kill "${children[@]}" 2>/dev/null || true
	cat "$root/opt/test/log" || true
	[ -e "$root/opt/test/passed" ] && grep -q 'reboot: Restarting system' "$work/console" && return
	tail -n 30 "$work/console"
	return 1
}
