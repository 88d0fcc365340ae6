PYTHON ?= python3
OLDEST_PYTHON ?= python3.10

.PHONY: race test docs oldest ros

# The core alone, as a user would install it.
race: .venv/installed
	.venv/bin/f0 race pure-pursuit,pace=0.7 formulazero --rules roboracer --track hall --replay race.html

test: .venv-dev/installed docs
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy
	.venv-dev/bin/lint-imports
	.venv-dev/bin/pytest -n 2 --dist worksteal

# The manual, in site/. Any warning is an error.
docs: .venv-dev/installed
	NO_MKDOCS_2_WARNING=1 .venv-dev/bin/mkdocs build

# The oldest Python, with the lowest versions that setup.cfg allows. -I keeps tests/f0_gym from hiding the package.
oldest: .venv-oldest/installed
	.venv-oldest/bin/python -I tests/oldest_versions.py

# Real ROS 2 for tests/ros, which skip without it. It needs cmake and g++.
ros:
	PYTHON=$(PYTHON) bash tests/ros/install.sh

.venv/installed: setup.cfg
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --editable .
	touch $@

.venv-oldest/installed: setup.cfg
	$(OLDEST_PYTHON) -m venv --clear .venv-oldest
	sed -nE 's/^ +([A-Za-z0-9_-]+)[^>]*>=([0-9.]+).*/\1==\2/p' setup.cfg >.venv-oldest/lowest.txt
	.venv-oldest/bin/pip install --quiet --no-compile --constraint .venv-oldest/lowest.txt --editable ".[render,car]"
	touch $@

.venv-dev/installed: setup.cfg constraints.txt
	$(PYTHON) -m venv .venv-dev
	.venv-dev/bin/pip install --quiet --constraint constraints.txt --editable ".[render,train,cluster,car,dev]"
	touch $@
