.PHONY: demo test test-wheel test-conda test-oldest setup lint bench

demo:
	@scripts/environment.sh core
	.venv/bin/jtr demo

test: setup
	.venv/bin/python -m pytest -n auto --dist worksteal

test-wheel: setup
	scripts/test-wheel.sh

test-conda:
	scripts/test-conda.sh

test-oldest:
	scripts/test-oldest.sh

setup:
	@scripts/environment.sh full

lint: setup
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

bench: setup
	.venv/bin/python -m benchmarks
