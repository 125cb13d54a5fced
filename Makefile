# Each target makes its own environment. PYTHON must be 3.11 or later.
PYTHON ?= python3

.PHONY: demo test test-slow test-all test-card test-oldest scoreboard lint docs figures benchmark benchmark-card gpu-check smoke-wine smoke-qemu

demo: .venv-demo/ready
	.venv-demo/bin/jaxpop basins conflict-migration

test: .venv-test/ready
	.venv-test/bin/python -m pytest -n auto --maxprocesses 4 --dist loadfile -q -m "not slow"

test-slow: .venv-test/ready
	.venv-test/bin/python -m pytest -n auto --maxprocesses 4 -q -m slow

test-all: .venv-test/ready
	.venv-test/bin/python -m pytest -n auto --maxprocesses 4 --dist loadfile -q

# The tests of the card's path, on a real NVIDIA card in the emulator's place.
test-card: .venv-card/ready
	JAXPOP_TEST_CARD=1 .venv-card/bin/python -m pytest -n auto --maxprocesses 16 -q -m card

# The tests, with every dependency at the lower bound that pyproject.toml declares. Those releases need Python 3.11.
test-oldest: .venv-oldest/ready
	.venv-oldest/bin/python -m pytest -n auto --maxprocesses 4 --dist loadfile -q $(TESTS)

scoreboard: .venv-test/ready
	.venv-test/bin/python -m experiments.scoreboard

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

docs: .venv-docs/ready
	rm -rf site
	.venv-docs/bin/sphinx-build --quiet --fail-on-warning --conf-dir docs . site

figures: .venv-test/ready
	.venv-test/bin/python -m experiments.manual
	.venv-test/bin/python -m experiments --docs

BENCHMARKS = taylor networks stiff space delays reactions gradient first_results host_share census_scale census_reach storage

# GillesPy2 looks for its build tool on the PATH.
benchmark: .venv-bench/ready
	.venv-bench/bin/python -m experiments.benchmarks
	for name in $(BENCHMARKS); do PATH="$(CURDIR)/.venv-bench/bin:$$PATH" python -m experiments.benchmarks.$$name || exit; done
	.venv-bench/bin/python -m experiments.benchmarks.monte_carlo_scale 1e7 1e8 1e9

benchmark-card: .venv-card/ready
	.venv-card/bin/python -m experiments.benchmarks --card

gpu-check: .venv-gpu/ready
	.venv-gpu/bin/python -m experiments.gpu_check

smoke-wine smoke-qemu: smoke-%: .venv-platforms/ready
	.venv-platforms/bin/python -m experiments.platforms $*

.venv-platforms/ready:
	$(PYTHON) -m venv .venv-platforms
	.venv-platforms/bin/python -m pip install --quiet uv
	touch $@

.venv-demo/ready: EXTRAS =
.venv-bench/ready: EXTRAS = [bench]
.venv-card/ready: EXTRAS = [test,cuda13]
.venv-card/ready: MORE = cupy-cuda13x
.venv-docs/ready: EXTRAS = [docs]
.venv-gpu/ready: MORE = "jax[cuda13-local]" nvidia-cuda-nvcc
.venv-test/ready: EXTRAS = [test,lint]
.venv-oldest/ready: EXTRAS = [test]
.venv-oldest/ready: MORE = $(shell $(PYTHON) -c '$(OLDEST)')

OLDEST = import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	print(*(line.replace(">=", "==") for line in project["dependencies"] + project["optional-dependencies"]["test"]))

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".$(EXTRAS)" $(MORE)
	touch $@
