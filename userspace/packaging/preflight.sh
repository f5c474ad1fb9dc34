# shellcheck shell=bash disable=SC2154 # dkms/kernel.sh and install.sh set the variables
# SPDX-License-Identifier: MIT
# Whether an install can work. It changes nothing: it refuses, or leaves in
# $packages what apt has to install first.

packages=()
demo="atomik also works with no module, through 'atomikd --in-process': run 'make demo' to see it, and read docs/guide.md."
backports="On Debian 13, add trixie-backports, run 'apt install -t trixie-backports linux-image-$(dpkg --print-architecture 2>/dev/null || echo amd64)' and reboot."

in_container() {
	local kind
	kind=$(systemd-detect-virt --container 2>/dev/null) || kind=${container:-}
	# WSL has a kernel of its own, which the other checks judge.
	[ "$kind" != wsl ] && { [ -n "$kind" ] || [ -e /.dockerenv ] || [ -e /run/.containerenv ]; }
}

# offered PACKAGE: the versions that apt has of it, the newest first.
offered() { apt-cache "${lists[@]}" madison "$1" 2>/dev/null | awk '/Packages$/ { print $3 }'; }

# offers PACKAGE [PATTERN]: sets $offer. A new machine has no package lists and
# an old one stale lists, so before it says no, it fetches a private copy.
lists=()
offers() {
	have apt-get || return
	offer=$(offered "$1" | while read -r version; do
		# shellcheck disable=SC2053 # it is a pattern
		[[ $version != ${2:-*} ]] || echo "$version"
	done | sed -n 1p)
	[ -z "$offer" ] || return 0
	[ ${#lists[@]} = 0 ] || return
	lists=(-o Dir::State::Lists="$scratch/lists" -o Dir::Cache="$scratch/lists" -o APT::Sandbox::User=root)
	mkdir -p "$scratch/lists/partial"
	timeout 60 apt-get "${lists[@]}" -qq -o Acquire::Languages=none update >&2 || true
	offers "$@"
}

# want WHAT PACKAGE...: has apt install those that are missing. Without apt, it names WHAT.
want() {
	local package
	have apt-get || die "$1 is missing." "Install it with your package manager, and run this again."
	for package in "${@:2}"; do
		[ -n "$(installed_version "${package%=*}")" ] || packages+=("$package")
	done
}

check_kernel() {
	[ "$load" = no ] || ! in_container || die "this is a container, which cannot load modules." 'Install atomik on its host.' "$demo"
	[[ $release =~ ^[0-9]+\.[0-9]+[[:alnum:]._+~-]*$ ]] || die "$(printf %q "$release") is not a kernel release." "Give a name from $modules."
	config_file >/dev/null || die "there are no headers for $release, and no sign of its configuration." \
		"Install that kernel and its headers. WSL and containers have none." "$demo"
	[ "$(config MODULES)" = y ] || die "$release cannot load modules: it was built without CONFIG_MODULES." "$demo"
	[ "$(config RUST)" = y ] || die "$release has no Rust support: it was built without CONFIG_RUST." "$backports" "$demo"
	at_most "$oldest" "$series" || die "$release is too old. $(supported)" "$backports" "$demo"
	at_most "$series" "$newest" || say "$(supported) $release is newer: nothing will change unless the module builds."
	[ "$load" = no ] || [ "$(cat /proc/sys/kernel/modules_disabled 2>/dev/null)" != 1 ] ||
		die 'kernel.modules_disabled forbids loading modules.' 'Use --no-load, and reboot.'
}

check_headers() {
	headers_version=$(installed_version "linux-headers-$release" || true)
	[ ! -e "$headers/Makefile" ] || return 0
	offers "linux-headers-$release" || die "there are no headers for $release in $headers, and none to fetch." \
		'Install them (linux-headers or kernel-devel), or upgrade to a kernel that has some. WSL and containers have none.' "$demo"
	headers_version=$offer
	packages+=("linux-headers-$release")
}

check_rustc() {
	local text number
	text=$(config RUSTC_VERSION_TEXT)
	number=$(cut -d' ' -f2 <<<"$text")
	rust_parts=(rust-src rustfmt) rust_cargo=cargo
	if find_rustc >/dev/null; then
		return
	elif [ -z "$(installed_version rustc)" ] && offers rustc "${number}[+~-]*"; then
		packages+=("rustc=$offer")
		rust_parts=({rust-src,rustfmt}"=$offer") rust_cargo+="=$offer"
	elif offers "rustc-${number%.*}"; then
		packages+=("rustc-${number%.*}")
		rust_parts=("rust-${number%.*}-src") rust_cargo=cargo-${number%.*}
	else
		offers rustc "${number}[+~-]*" || offer=VERSION
		die "$release was built by '$text', and no rustc here is that one." \
			"Install your distribution's own build of it (apt install rustc=$offer); rustup's will not do."
	fi
}

check_metadata() {
	local free folder=$cache
	if has_metadata "$headers" || is_rebuilt; then
		return
	elif [ -L "$headers/rust" ] || [ ! -e "$headers/Makefile" ] && offers "linux-lib-rust-$release"; then
		packages+=("linux-lib-rust-$release")
		return
	fi
	installed_source "${headers_version:-none}" >/dev/null || offers "linux-source-$series" "${headers_version:-none}" ||
		die "the headers of $release have no Rust metadata, and the source to rebuild it from is not to be had." \
			"Install the package that has $headers/rust/libkernel.rmeta, or upgrade to a kernel whose source apt offers."
	until [ -e "$folder" ]; do folder=$(dirname "$folder"); done
	free=$(df -BM --output=avail "$folder" | tr -dc 0-9)
	((free >= 3000)) || die "rebuilding the Rust metadata takes 3000 MiB in $cache for a while, and $free are free." 'Make room there.'
	say "The headers of $release lack the Rust metadata; it will be rebuilt from linux-source-$series."
	want "the kernel's build tools" "${rust_parts[@]}" bindgen \
		flex bison bc libelf-dev libdw-dev libssl-dev pahole python3 xz-utils
}

# Any cargo from 1.85 will do for userspace: the system's, or one from rustup.
find_cargo() {
	local cargo version
	while read -r cargo; do
		version=$(RUSTUP_AUTO_INSTALL=0 "${cargo%/*}/rustc" --version 2>/dev/null | cut -d' ' -f2) || continue
		[ ! -x "$cargo" ] || ! at_most 1.85 "$version" || { echo "$cargo" && return; }
	done < <(type -ap cargo; printf '%s\n' /usr/bin/cargo /usr/lib/rust-*/bin/cargo; rustup_tools cargo)
	return 1
}

check_tools() {
	have dkms || want dkms dkms
	have make || want make make
	have modprobe || want kmod kmod
	have openssl || want openssl openssl # for DKMS's signing key
	have cc || want 'a C compiler' gcc
	[ -e /usr/include/stdio.h ] || want "the C library's headers" libc6-dev
	find_cargo >/dev/null || want 'cargo 1.85 or later' "$rust_cargo" ca-certificates
}

preflight() {
	check_kernel
	check_headers
	check_rustc
	check_metadata
	check_tools
}
