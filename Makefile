RUN := scripts/with-firedrake
OUTPUT ?= results

.PHONY: test lint paper tables figures benchmark targets setup clean

# mpi-pytest can start ranks itself, but in a way that crashes Debian 13's mpiexec.
# Through mpi4py, a failure on one rank aborts the other instead of leaving it waiting.
test:
	$(RUN) python -m pytest -n 2 --dist worksteal -m "not parallel[2]"
	$(RUN) mpiexec -n 2 python -m mpi4py -m pytest -x -m "parallel[2]"

lint:
	$(RUN) python -m ruff check .
	$(RUN) python -m ruff format --check .
	$(RUN) python -m mypy firedrake_bilinear
	$(RUN) lint-imports

paper:
	$(RUN) python -m scripts.paper.reproduce --output $(OUTPUT)

tables figures:
	$(RUN) python -m scripts.paper.reproduce --output $(OUTPUT) --only $@

benchmark:
	$(RUN) --peers python -m scripts.benchmark --output $(OUTPUT)

targets:
	$(RUN) python -m scripts.benchmark.targets --output $(OUTPUT)

setup:
	$(RUN) true

clean:
	rm -rf build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache .import_linter_cache
