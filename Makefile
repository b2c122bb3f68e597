PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

# The tests' problems are small, so each process has one thread. Many tests wait for a socket or a
# time-out, and a third process keeps two cores busy meanwhile.
# They share their bytecode, even where the shell asks for none.
PYTEST := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest --numprocesses 3 --dist worksteal

# Each library chooses its instruction set for itself. All but torch's are named for x86-64.
NARROW := ATEN_CPU_CAPABILITY=default
ifneq ($(filter x86_64 amd64,$(shell uname -m)),)
NARROW += NPY_ENABLE_CPU_FEATURES=X86_V2
NARROW += OPENBLAS_CORETYPE=Nehalem
NARROW += ONEDNN_MAX_CPU_ISA=SSE41
# MKL ignores MKL_ENABLE_INSTRUCTIONS on AMD's processors, but obeys this on all.
NARROW += MKL_CBWR=COMPATIBLE
# NumPy leaves exp and its like to the C library.
NARROW += GLIBC_TUNABLES=glibc.cpu.hwcaps=-AVX2,-FMA,-FMA4
endif

.PHONY: demo test test-portable test-full lint

demo: $(READY)
	@$(BIN)/python examples/demo.py

test: $(READY)
	$(PYTEST)

# The saved-model and seeded tests, with the rounding of a processor that lacks AVX and FMA.
test-portable: $(READY)
	$(NARROW) $(PYTEST) tests/checkpoint tests/laws tests/training tests/selection tests/nn tests/ridge

test-full: $(READY)
	$(BIN)/python -m pytest -m full --ignore tests/laws
	$(PYTEST) -m full tests/laws

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("torch_bls needs Python 3.11 or later; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --disable-pip-version-check --editable '.[dev]'
	@touch $@
