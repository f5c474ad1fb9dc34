# shellcheck shell=bash
# SPDX-License-Identifier: MIT
# A VM whose root is a folder of the host's. Source it after lib.sh; do not run it.

has_kvm() { [ -w /dev/kvm ] && grep -qwE 'vmx|svm' /proc/cpuinfo; }

# share DIR ROOT CACHE: serves ROOT to the next VM of DIR, with that caching mode
# of virtiofsd's. The caller ends the server, whose id this adds to $children.
share() {
	rm -f "$1/fs"
	/usr/libexec/virtiofsd --socket-path "$1/fs" --shared-dir "$2" --sandbox none --seccomp none --cache "$3" \
		--inode-file-handles=never --rlimit-nofile "$(ulimit -Hn)" --log-level error 2>"$1/fs.log" &
	children+=($!)
	until [ -S "$1/fs" ]; do
		kill -0 $! 2>/dev/null || die "virtiofsd did not start: $(cat "$1/fs.log")"
		sleep 0.05
	done
}

# run_vm DIR SECS MEMORY KERNEL WORDS QEMU-ARG...: runs a VM for at most SECS,
# with WORDS on its kernel's command line and its console in DIR/console.
run_vm() {
	local dir=$1 memory=$3 words=$5 accel=(-accel kvm -cpu host)
	if ! has_kvm; then
		accel=(-accel 'tcg,thread=multi' -cpu qemu64)
		# virtiofsd fills pages behind the emulator's back, which then runs the code that
		# they held before. A store from the guest makes it forget that code.
		words+=' init_on_alloc=1'
	fi
	timeout --foreground "$2" qemu-system-x86_64 -M q35 "${accel[@]}" -nodefaults -display none -no-reboot \
		-m "$memory" -object "memory-backend-memfd,id=ram,size=$memory,share=on" -numa node,memdev=ram \
		-chardev "socket,id=fs,path=$dir/fs" -device vhost-user-fs-pci,chardev=fs,tag=root \
		-serial "file:$dir/console" "${@:6}" -kernel "$4" \
		-append "console=ttyS0 loglevel=5 panic=-1 oops=panic no_timer_check cryptomgr.notests rootfstype=virtiofs root=root rw $words"
}
