# Each target makes the virtual environment that it needs.
PYTHON ?= python3
NEWEST_PYTHON ?= $$(.ci/newest-python)
PYTEST = -m pytest -q
WORKERS = -n auto --maxprocesses 4 --dist worksteal
QUICK = -m "not outside and not slow"
export OMP_NUM_THREADS = 1

.PHONY: demo test test-all kernels lint docs test-core test-oldest test-newest test-outside notebooks clean

demo: .venv/train
	.venv/bin/mcra train --out runs/demo --overwrite

test: kernels
	.venv/bin/python $(PYTEST) $(WORKERS) $(QUICK)

test-all: kernels
	.venv/bin/python $(PYTEST) $(WORKERS)

kernels: .venv/dev
	.venv/bin/python tests/compile_kernels.py

lint: .venv/dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy --strict mcra_gym baselines agents
	@# The layers are checked as they install, with baselines/ and agents/ inside the package.
	rm -rf build/layers && mkdir -p build/layers/mcra_gym
	cp -R mcra_gym/. baselines agents build/layers/mcra_gym
	cd build/layers && ../../.venv/bin/lint-imports --no-cache --config ../../pyproject.toml

# The manual as a site, in build/site. A broken link or reference fails it.
docs: .venv/dev
	rm -rf build/api && mkdir -p build/api/mcra_gym
	cp -R mcra_gym/. baselines agents build/api/mcra_gym
	.venv/bin/mkdocs build --strict

# The core alone, without torch.
test-core: test-oldest test-newest

test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\(.*\)".*/\1==\2/p' pyproject.toml > .venv-oldest/pins
	.venv-oldest/bin/pip install -q -c .venv-oldest/pins -e ".[test]"
	.venv-oldest/bin/python $(PYTEST) -p no:cacheprovider $(QUICK) $(LEFT_OUT:%=--ignore tests/%)

# The pinned NumPy, SciPy and Pillow may have no wheels for this Python, so it gets their newest.
test-newest:
	python=$(NEWEST_PYTHON) && "$$python" -V && "$$python" -m venv --clear .venv-newest
	grep -v -E '^(numpy|scipy|pillow)==' constraints.txt > .venv-newest/pins
	.venv-newest/bin/pip install -q --prefer-binary -c .venv-newest/pins -e ".[test]"
	.venv-newest/bin/python $(PYTEST) -p no:cacheprovider $(QUICK) $(LEFT_OUT:%=--ignore tests/%)

test-outside:
	$(PYTHON) -m venv .venv-outside
	.venv-outside/bin/pip install -q -e ".[train,test]" -r tests/outside/requirements.txt
	.venv-outside/bin/python $(PYTEST) -m outside tests/outside

notebooks: .venv/dev
	.venv/bin/jupyter execute --inplace notebooks/*.ipynb

clean:
	rm -rf .venv .venv-* build dist

.venv/train .venv/dev: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	.venv/bin/pip install -q -c constraints.txt -e ".[$(@F)]"
	touch $@
