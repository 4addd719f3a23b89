RUN := scripts/with-firedrake
OUTPUT ?= results

.PHONY: test lint paper tables figures benchmark targets setup clean

test:
	$(RUN) python -m pytest

lint:
	$(RUN) python -m ruff check .
	$(RUN) python -m ruff format --check .
	$(RUN) python -m mypy firedrake_bilinear

paper:
	$(RUN) python scripts/paper.py --output $(OUTPUT)

tables figures:
	$(RUN) python scripts/paper.py --output $(OUTPUT) --only $@

benchmark:
	$(RUN) --peers python scripts/benchmark.py --output $(OUTPUT)

targets:
	$(RUN) --peers python scripts/targets.py --output $(OUTPUT)

setup:
	$(RUN) true

clean:
	rm -rf build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache
