PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

# The tests' problems are small, so each process has one thread.
# They share their bytecode, even where the shell asks for none.
PYTEST := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest --numprocesses 2 --dist worksteal

# Each library chooses its instruction set for itself. All but torch's are named for x86-64.
NARROW := ATEN_CPU_CAPABILITY=default TORCH_BLS_KERNELS=torch
ifneq ($(filter x86_64 amd64,$(shell uname -m)),)
NARROW += NPY_ENABLE_CPU_FEATURES=X86_V2
NARROW += OPENBLAS_CORETYPE=Nehalem
NARROW += ONEDNN_MAX_CPU_ISA=SSE41
# MKL ignores MKL_ENABLE_INSTRUCTIONS on AMD's processors, but obeys this on all.
NARROW += MKL_CBWR=COMPATIBLE
# NumPy leaves exp and its like to the C library.
NARROW += GLIBC_TUNABLES=glibc.cpu.hwcaps=-AVX2,-FMA,-FMA4
endif

C_FILES := $(wildcard torch_bls/kernels/c/*.c)
STRICT := -O3 -ffp-contract=fast -fno-math-errno -fno-trapping-math -Wall -Wextra -Wshadow -Werror
SANITISED := -O1 -g -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all
PYTHON_HEADERS = -isystem $(shell $(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')

.PHONY: demo fleet-demo test test-portable test-kernels test-full test-gpu lint

demo: $(READY)
	@$(BIN)/python examples/demo.py

fleet-demo: $(READY)
	@$(BIN)/python examples/fleet_demo.py

test: $(READY)
	$(PYTEST)

# The saved-model and seeded tests, without the kernels, and with the rounding of a processor that
# lacks AVX and FMA.
test-portable: $(READY)
	$(NARROW) $(PYTEST) tests/checkpoint tests/laws tests/training tests/auto tests/nn tests/ridge \
		tests/outsourcing/rotation tests/outsourcing/test_keys.py

# The kernels with warnings as errors: by two compilers, under the sanitisers, and on an emulated
# aarch64. It needs Linux, gcc, clang, aarch64-linux-gnu-gcc and qemu-aarch64.
test-kernels: $(READY)
	rm -rf build/checked && mkdir -p build/checked && cp -r torch_bls tests pyproject.toml build/checked
	clang $(STRICT) -fsyntax-only $(PYTHON_HEADERS) $(C_FILES)
	gcc $(STRICT) $(SANITISED) $(PYTHON_HEADERS) $(C_FILES) -shared -fPIC -lm \
		-o build/checked/torch_bls/kernels/_compiled.abi3.so
	cd build/checked && ASAN_OPTIONS=detect_leaks=0 OMP_NUM_THREADS=1 \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		$(CURDIR)/$(BIN)/python -m pytest --capture=sys tests/kernels
	aarch64-linux-gnu-gcc $(STRICT) -Itorch_bls/kernels/c $(filter-out %/module.c,$(C_FILES)) \
		tests/kernels/runner.c -static -lm -o build/checked/runner
	KERNEL_RUNNER='qemu-aarch64 build/checked/runner' OMP_NUM_THREADS=1 $(BIN)/python -m pytest tests/kernels

test-full: $(READY)
	$(BIN)/python -m pytest -m full --ignore tests/laws
	$(PYTEST) -m full tests/laws

# On CUDA if there is one, and otherwise on a simulated device.
test-gpu: $(READY)
	$(BIN)/python -m pytest -m gpu tests/device

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(READY): pyproject.toml setup.py $(wildcard torch_bls/kernels/c/*)
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("torch_bls needs Python 3.11 or later; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --disable-pip-version-check --editable '.[dev]'
	@touch $@
