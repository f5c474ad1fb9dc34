# SPDX-License-Identifier: MIT
# The kernel's build reads Kbuild, not this. docs/development.md describes the harness.

IN_ROOT := tests/harness/in-root
TEST_TOOLS := $(patsubst tests/harness/packages/%,--with %,$(wildcard tests/harness/packages/test-*))

# These reach the scripts as they were typed: make expands nothing in them.
override ATOMIK_CMD := $(value CMD)
override ATOMIK_ONLY := $(value ONLY)
export ATOMIK_CMD ATOMIK_ONLY
unexport CMD ONLY
ifdef KERNEL
export ATOMIK_KERNEL := $(KERNEL)
endif

.PHONY: help demo demo-vm test vm bench deb image uapi fmt clean distclean

help:
	@echo 'make demo                  show a job at work, with no root, module or VM'
	@echo 'make demo-vm               show the same on the module, in a VM'
	@echo 'make test [ONLY=PATTERN]   lint and tests, natively and in the VM'
	@echo "make vm [CMD='...']        a shell, or one command, in a VM with the module loaded"
	@echo 'make bench [ONLY=PATTERN]  the benchmarks beside their baselines'
	@echo 'make deb                   the Debian packages'
	@echo 'make image                 the container image, as target/atomik-image.tar'
	@echo 'make test-NAME             a longer test:' $(notdir $(wildcard tests/harness/targets/*))
	@echo 'make uapi | fmt            regenerate module/uapi/atomik.rs | format the Rust'
	@echo 'make clean | distclean     remove what was built from this checkout | the whole cache'

demo:
	@examples/build-and-demo

demo-vm:
	@$(IN_ROOT) sh -c 'tests/harness/build programs && tests/harness/boot "examples/demo --module"'

test:
	@$(IN_ROOT) $(TEST_TOOLS) tests/harness/run

vm:
	@$(IN_ROOT) sh -c 'tests/harness/build programs && tests/harness/boot $(if $(CPUS),--cpus $(CPUS)) -- "$$ATOMIK_CMD"'

bench:
	@tests/bench/install-qsv
	@$(IN_ROOT) $(TEST_TOOLS) tests/bench/run

deb:
	@userspace/packaging/build-debs

image:
	@userspace/packaging/container/build-image

test-%: tests/harness/targets/%
	@$<

uapi:
	@$(IN_ROOT) sh -c 'module/uapi/generate >/build/atomik.rs && cp /build/atomik.rs module/uapi/'

fmt:
	@$(IN_ROOT) sh -c 'cargo fmt --all && rustfmt --edition 2021 module/atomik.rs && cd tests/engine && cargo fmt && cd ../../userspace/operator && cargo fmt'

clean distclean:
	@$(IN_ROOT) --$@
