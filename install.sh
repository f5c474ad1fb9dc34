#!/usr/bin/env bash
# SPDX-License-Identifier: MIT
# usage: sudo ./install.sh [--check | --uninstall] [--kernel RELEASE] [--no-load]
#
# Builds atomik and installs or upgrades it: the module through DKMS, the rest
# in /usr/local. Named tables are kept. If a step fails, what was there stays.
#
#   --check            only say whether it can work, and what it would fetch
#   --uninstall        remove all but the tables, which are saved in /var/lib/atomik
#   --kernel RELEASE   build for that kernel, not for the running one
#   --no-load          leave the running kernel alone; the module loads at the next boot
#   --help             print this
#
# Exit status: 0 done, 1 refused or failed, 2 bad usage, 3 installed but waiting
# for a Secure Boot key to be enrolled. docs/install.md says more.
set -euo pipefail
shopt -s nullglob
umask 022
PATH=$PATH:/usr/sbin:/sbin
cd "$(dirname "$(readlink -f "$0")")"
. userspace/packaging/dkms/kernel.sh
. userspace/packaging/preflight.sh

prefix=/usr/local saved=/var/lib/atomik
manifest=$prefix/share/atomik/installed-files
module=$prefix/libexec/atomik/module accounts=$prefix/libexec/atomik/accounts
version=$(sed -n 's/^const VERSION.*\[\([0-9]*\), \([0-9]*\), \([0-9]*\)\];/\1.\2.\3/p' module/atomik.rs)

usage() { sed -n '3,/^set/s/^# \?//p' install.sh; }

# Whether systemd runs this machine, and not just the host of a chroot.
booted() { [ -d /run/systemd/system ]; }

# The version that DKMS has installed for a kernel, if any.
active() { readlink "/var/lib/dkms/atomik/kernel-$1-$(uname -m)" | cut -d/ -f1 || true; }

install_packages() {
	[ ${#packages[@]}${#lists[@]} = 00 ] || apt-get -qq update || say 'Going on with the package lists that there are'
	[ ${#packages[@]} != 0 ] || return 0
	say "Installing ${packages[*]}"
	DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends --no-remove "${packages[@]}" >"$scratch/log" ||
		die 'apt could not install those.' "$(tail -n 5 "$scratch/log")"
	printf '%s\n' "${packages[@]%=*}" >>"$cache/packages"
}

# Sets $id, DKMS's name for this source: the one that it has already, or a new and later one.
build_module() {
	local source
	id=$version+$(date -u +%Y%m%d%H%M%S)
	userspace/packaging/stage source "$scratch/source" "$id"
	for source in /usr/src/atomik-"$version"+*; do
		! diff -rq -I '^PACKAGE_VERSION=' "$source" "$scratch/source" >/dev/null || id=${source#*atomik-}
	done
	[ ! -d "/var/lib/dkms/atomik/$id/$release" ] || return 0
	say "Building the module for $release"
	cp -r "$scratch/source" "$scratch/trial"
	userspace/packaging/dkms/build-module "$release" "$scratch/trial"
}

build_programs() {
	local cargo sum
	say 'Building atomik, atomikd, atomik-gen and libatomik'
	cargo=$(find_cargo) || die 'there is no cargo of 1.85 or later.' 'Install one, from your distribution or with rustup.'
	[ -d ~/.cargo ] || export CARGO_HOME=${CARGO_HOME:-$cache/cargo-home}
	# Cargo goes by file times, and would take an older checkout for one that it has built.
	sum=$(find -L userspace/*/src userspace/sdk/{c,generator}/src userspace/sdk/generator/templates -type f -print0 | sort -z | xargs -0 cat | sha256sum)
	[ "$sum" = "$(cat "$cache/cargo.sum" 2>/dev/null)" ] || rm -rf "$cache"/cargo/release/.fingerprint/atomik-*
	echo "$sum" >"$cache/cargo.sum"
	RUSTC=${cargo%/*}/rustc "$cargo" build --release --locked --target-dir "$cache/cargo" ||
		die 'the programs did not build, and nothing was changed.'
	userspace/packaging/stage tools "$scratch/new" $prefix "$cache/cargo/release"
	userspace/packaging/stage service "$scratch/new" $prefix
	userspace/sdk/c/install --destdir "$scratch/new" --prefix $prefix --from "$cache/cargo/release"
}

# copy_files FROM TO: those on the manifest in FROM. Each file takes its place by a rename.
copy_files() {
	local file
	while read -r file; do
		if [ -L "$1$file" ]; then
			mkdir -p "$2${file%/*}" && ln -sfn "$(readlink "$1$file")" "$2$file" || return
		elif [ -e "$1$file" ]; then
			install -D -m "$(stat -c %a "$1$file")" "$1$file" "$2$file.new" && mv "$2$file.new" "$2$file" || return
		fi
	done <"$1$manifest"
}

remove_files() {
	local file
	while read -r file; do
		rm -f "$file" "$file.new"
		# Folders too, but not /usr/local/bin and the like.
		while file=${file%/*} && [[ $file == "$prefix"/*/* || $file == "$prefix"/libexec ]] && rmdir "$file" 2>/dev/null; do :; done
	done
}

# Removes each version that no kernel uses; with --all, every one. The C module's have no +.
prune_versions() {
	local source old
	for source in /usr/src/atomik-[0-9]*+2*; do
		old=${source#*atomik-}
		[ $# = 1 ] || [[ $(dkms status "atomik/$old") != *': installed'* ]] || continue
		[ ! -d "/var/lib/dkms/atomik/$old" ] || dkms remove "atomik/$old" --all >/dev/null
		rm -rf "$source"
	done
}

dkms_install() {
	dkms install --force "atomik/$1" -k "$2" >"$scratch/log" 2>&1 && return
	tail -n 20 "$scratch/log" /var/lib/dkms/atomik/"$1"/build/make.lo[g] >&2
	return 1
}

# After a change of libraries, units and rules.
refresh() {
	! have ldconfig || ldconfig || true
	booted || return 0
	systemctl daemon-reload
	udevadm control --reload || true
}

# Takes away all that an install adds, but for the cache.
remove() {
	if have systemctl; then systemctl --quiet disable atomik.service atomikd.service 2>/dev/null || true; fi
	if booted; then systemctl stop atomik.service atomik-save.service 2>/dev/null || true; fi
	prune_versions --all
	! cmp -s /etc/default/atomikd $prefix/share/atomik/atomikd.default || rm /etc/default/atomikd
	[ ! -e $manifest ] || remove_files <<<"$(cat $manifest)"
	refresh
}

roll_back() {
	set +e
	trap '' HUP INT TERM
	say 'That failed: putting back what was there'
	[ $load = no ] || [ -n "$was_loaded" ] || "$scratch/new$module" unload
	if [ -e "$scratch/old$manifest" ]; then
		grep -vxFf "$scratch"/{old,new}$manifest | remove_files
		copy_files "$scratch/old" ''
	else
		[ -n "$had_group" ] || "$scratch/new$accounts" remove
		remove
	fi
	if [ "$previous" != "$id" ]; then
		dkms uninstall "atomik/$id" -k "$release" >/dev/null 2>&1
		[ -z "$previous" ] || dkms_install "$previous" "$release"
	fi
	prune_versions
	refresh
	[ $load = no ] || [ -z "$was_loaded" ] || "$scratch/new$module" reload
	[ -z "$daemon" ] || systemctl start atomikd.service
}

commit() {
	previous=$(active "$release") had_group=$(getent group atomik || true) was_loaded='' daemon='' status=0
	[ ! -d /sys/module/atomik ] || was_loaded=yes
	[ $load = no ] || ! booted || ! systemctl --quiet is-active atomikd.service || daemon=yes
	mv "$scratch/new/etc/default/atomikd" "$scratch/new$prefix/share/atomik/atomikd.default"
	: >"$scratch/new$manifest"
	find "$scratch/new" ! -type d -printf '/%P\n' >"$scratch/new$manifest"
	[ ! -e $manifest ] || copy_files '' "$scratch/old"

	trap 'roll_back; rm -rf "$scratch"; exit 1' EXIT
	say "Installing atomik $version"
	copy_files "$scratch/new" ''
	$accounts add
	[ -e /etc/default/atomikd ] || install -D -m 644 $prefix/share/atomik/atomikd.default /etc/default/atomikd
	[ -d "/usr/src/atomik-$id" ] || cp -r "$scratch/source" "/usr/src/atomik-$id"
	[[ $(dkms status "atomik/$id" -k "$release") == *': installed' ]] || dkms_install "$id" "$release"
	! have systemctl || systemctl --quiet enable atomik.service
	refresh
	! booted || systemctl start atomik-save.service
	if [ $load = yes ]; then
		$module reload || status=$?
		# A first install stays for the reboot that enrols the key. An upgrade must not cost a working module.
		[ $status = 0 ] || { [ $status = 3 ] && [ -z "$was_loaded" ]; } || exit
		[ $status = 3 ] || ! booted || systemctl start atomik.service
		[ -z "$daemon" ] || systemctl restart atomikd.service || true
	fi
	trap 'rm -rf "$scratch"' EXIT
	[ ! -e "$scratch/old$manifest" ] || { grep -vxFf "$scratch"/{new,old}$manifest || true; } | remove_files
}

# Kernels that have an earlier atomik, and newer ones that are waiting for a reboot.
update_other_kernels() {
	local other
	for other in "$modules"/*/build; do
		other=$(basename "${other%/build}")
		[ "$(active "$other")" != "$id" ] || continue
		[ -n "$(active "$other")" ] || at_most "$release" "$other" || continue
		say "Building the module for $other too"
		dkms_install "$id" "$other" || say "That failed, so $other stays as it was."
	done
	prune_versions
}

install_all() {
	preflight
	if [ "$action" = check ]; then
		[ $load = no ] || userspace/packaging/system/module idle
		echo "atomik $version can be installed for $release.${packages[*]:+ It would first install: ${packages[*]}.}"
		return
	fi
	mkdir -p "$cache"
	install_packages
	build_module
	[ $load = no ] || { [ "$(active "$release")" = "$id" ] && $module current; } || userspace/packaging/system/module idle
	build_programs
	commit
	update_other_kernels
	[ $load = yes ] || { $module enrol && echo "atomik $version is installed, and loads when $release next boots."; }
	have systemctl || echo "There is no systemd here: run '$module load' at boot and '$module save' at shutdown."
	echo "To use it without root: sudo usermod -aG atomik ${SUDO_USER:-USER}, then log in again."
	exit $status
}

uninstall() {
	[ $load = no ] || [ ! -x $module ] || $module unload
	! booted || systemctl stop atomikd.service 2>/dev/null || true
	[ ! -x $accounts ] || $accounts remove
	remove
	if [ -e "$cache/packages" ]; then
		xargs apt-mark auto <"$cache/packages" >/dev/null || true
		echo "'apt autoremove' removes the build tools that were installed for atomik."
	fi
	rm -rf "$cache"
	[ ! -d $saved ] || echo "Tables are saved in $saved, and the next install restores them."
	echo 'atomik is uninstalled.'
}

action=install load=yes kernel=$(uname -r)
while [ $# != 0 ]; do
	case $1,$action,${2:+more} in
	--check,install,* | --uninstall,install,*) action=${1#--} ;;
	--kernel,*,more) kernel=$2 && shift ;;
	--kernel=?*) kernel=${1#*=} ;;
	--no-load,*) load=no ;;
	--help,* | -h,*) usage && exit ;;
	*) printf 'error: %q is unknown, incomplete or at odds with another option.\n' "$1" >&2 && usage >&2 && exit 2 ;;
	esac
	shift
done
select_kernel "$kernel"
[ "$release" = "$(uname -r)" ] || [ "$action" = uninstall ] || load=no
[ -z "$(installed_version atomik-dkms)$(installed_version atomik-tools)$(installed_version libatomik1)" ] ||
	die 'atomik is installed from Debian packages.' "Manage it with apt, or first run 'apt purge atomik-dkms atomik-tools libatomik1'."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 1' HUP INT TERM

if [ "$action" != check ]; then
	[ "$(id -u)" = 0 ] || die 'this needs root.' 'Run it with sudo; --check needs none.'
	exec 8</usr/src
	flock -n 8 || die 'another install.sh is running.' 'Wait for it to end.'
fi
# The lock stays with this shell: DKMS, apt and cargo can leave processes behind.
if [ "$action" = uninstall ]; then uninstall; else install_all; fi 8<&-
