PYTHON ?= python3

.PHONY: race test ros

# The core alone, as a user would install it.
race: .venv/installed
	.venv/bin/f0 race formulazero ood1 --track hall --replay race.html

test: .venv-dev/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy
	.venv-dev/bin/lint-imports
	.venv-dev/bin/pytest -n 2 --dist worksteal

# Real ROS 2 for tests/ros, which skip without it. It needs cmake and g++.
ros:
	PYTHON=$(PYTHON) bash tests/ros/install.sh

.venv/installed: setup.cfg
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --editable .
	touch $@

.venv-dev/installed: setup.cfg constraints.txt
	$(PYTHON) -m venv .venv-dev
	.venv-dev/bin/pip install --quiet --constraint constraints.txt --editable ".[render,train,cluster,car,dev]"
	touch $@
