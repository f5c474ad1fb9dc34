# shellcheck shell=bash
# SPDX-License-Identifier: MIT
# Questions about the kernel $release. None of these changes anything.

oldest=7.0 newest=7.3 # the supported series; dkms.conf names the oldest too
modules=${ATOMIK_MODULES_DIR:-/lib/modules}
cache=${ATOMIK_CACHE_DIR:-/var/cache/atomik}

# select_kernel RELEASE
select_kernel() {
	release=$1
	series=$(grep -oE '^[0-9]+\.[0-9]+' <<<"$release" || true)
	headers=$modules/$release/build
	rebuilt=$cache/kernel/$release
}

say() { printf '==> %s\n' "$*" >&2; }

# die CAUSE CURE...
die() {
	printf 'error: %s\n' "$1" >&2
	[ $# = 1 ] || printf '       %s\n' "${@:2}" >&2
	exit 1
}

have() { command -v "$1" >/dev/null; }

# at_most A B: compares versions.
at_most() { printf '%s\n' "$1" "$2" | sort -CV; }

supported() { echo "atomik supports Linux $oldest to $newest."; }

config_file() {
	local file
	for file in "$headers/.config" "$modules/$release/config" "/boot/config-$release"; do
		[ ! -r "$file" ] || { echo "$file" && return; }
	done
	[ "$release" = "$(uname -r)" ] && [ -r /proc/config.gz ] && echo /proc/config.gz
}

# config NAME: the value of CONFIG_NAME, without quotes.
config() { gzip -cdf "$(config_file)" | sed -n "s/^CONFIG_$1=\"\?\([^\"]*\)\"\?$/\1/p"; }

# Metadata only loads in the very compiler that wrote it, so all of the text must match.
find_rustc() {
	local rustc wanted
	wanted=$(config RUSTC_VERSION_TEXT)
	while read -r rustc; do
		# Asked for a toolchain that it lacks, rustup would go and fetch it.
		[ "$(RUSTUP_AUTO_INSTALL=0 "$rustc" --version 2>/dev/null)" != "$wanted" ] || { echo "$rustc" && return; }
	done < <(type -ap rustc; printf '%s\n' /usr/bin/rustc /usr/bin/rustc-[0-9]* /usr/lib/rust-*/bin/rustc; rustup_tools rustc)
	return 1
}

# rustup_tools NAME: that tool in each toolchain of the user who ran sudo.
rustup_tools() {
	local home
	home=$(getent passwd "${SUDO_USER:-$(id -u)}" | cut -d: -f6)
	printf '%s\n' "${RUSTUP_HOME:-$home/.rustup}"/toolchains/*/bin/"$1"
}

c_compiler() {
	local cc
	cc=$(config CC_VERSION_TEXT | sed 's/ .*//')
	if [ "$(config CC_IS_CLANG)" = y ]; then echo clang; elif have "$cc"; then echo "$cc"; else echo gcc; fi
}

# has_metadata FOLDER
has_metadata() { [ -e "$1/rust/libcore.rmeta" ] && [ -e "$1/rust/libkernel.rmeta" ] && [ -e "$1/rust/libmacros.so" ]; }

# What rebuilt metadata depends on.
fingerprint() { cat "$headers/.config" "$headers/Module.symvers" | sha256sum; }

is_rebuilt() { has_metadata "$rebuilt/obj" && [ "$(cat "$rebuilt/done" 2>/dev/null)" = "$(fingerprint)" ]; }

installed_version() { dpkg-query -Wf '${db:Status-Status} ${Version}\n' "$1" 2>/dev/null | sed -n '/^\(not-installed\|config-files\)/!s/.* //p'; }

# installed_source VERSION: the kernel's source archive, if that version of it is installed.
installed_source() { [ "$(installed_version "linux-source-$series")" = "$1" ] && echo "/usr/src/linux-source-$series.tar.xz"; }
