# SPDX-License-Identifier: MIT
# The kernel's build reads Kbuild, not this. docs/development.md describes the harness.

IN_ROOT := tests/vm/in-root
TEST_TOOLS := $(patsubst tests/vm/packages/%,--with %,$(wildcard tests/vm/packages/test-*))

# These reach the scripts as they were typed: make expands nothing in them.
override ATOMIK_CMD := $(value CMD)
override ATOMIK_ONLY := $(value ONLY)
export ATOMIK_CMD ATOMIK_ONLY
unexport CMD ONLY
ifdef KERNEL
export ATOMIK_KERNEL := $(KERNEL)
endif

.PHONY: help demo test vm bench deb uapi fmt clean distclean

help:
	@echo 'make demo                  boot a VM, load the module and show it at work'
	@echo 'make test [ONLY=PATTERN]   lint and tests, natively and in the VM'
	@echo "make vm [CMD='...']        a shell, or one command, in a VM with the module loaded"
	@echo 'make bench [ONLY=PATTERN]  the benchmarks beside their baselines'
	@echo 'make deb                   the Debian packages'
	@echo 'make test-NAME             a longer test:' $(notdir $(wildcard tests/targets/*))
	@echo 'make uapi | fmt            regenerate module/uapi/atomik.rs | format the Rust'
	@echo 'make clean | distclean     remove what was built from this checkout | the whole cache'

demo:
	@$(IN_ROOT) sh -c 'tests/vm/build programs && tests/vm/boot tests/demo'

test:
	@$(IN_ROOT) $(TEST_TOOLS) tests/run

vm:
	@$(IN_ROOT) sh -c 'tests/vm/build programs && tests/vm/boot $(if $(CPUS),--cpus $(CPUS)) -- "$$ATOMIK_CMD"'

bench:
	@$(IN_ROOT) $(TEST_TOOLS) tests/bench/run

deb:
	@userspace/packaging/build-debs

test-%: tests/targets/%
	@$<

uapi:
	@$(IN_ROOT) sh -c 'module/uapi/generate >/build/atomik.rs && cp /build/atomik.rs module/uapi/'

fmt:
	@$(IN_ROOT) sh -c 'cargo fmt --all && rustfmt --edition 2021 module/atomik.rs && cd tests/loom && cargo fmt'

clean distclean:
	@$(IN_ROOT) --$@
