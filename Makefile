.PHONY: demo test setup lint bench

demo:
	@scripts/environment.sh core
	.venv/bin/jtr demo

test: setup
	.venv/bin/python -m pytest -n auto --dist worksteal

setup:
	@scripts/environment.sh full

lint: setup
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

bench: setup
	.venv/bin/python -m benchmarks
