PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test lint docs docs-output floors bench wheel-check results benchmark-rows agents install lock

demo: $(READY)
	$(BIN)/starris demo

test: $(READY)
	$(BIN)/pytest -n auto --maxprocesses 4

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual as a site: open build/manual/index.html.
docs: $(READY)
	$(BIN)/mkdocs build --strict

# Runs the manual's snippets, and writes what they print below them.
docs-output: $(READY)
	$(BIN)/python docs/outputs.py docs/*.md
	$(BIN)/python docs/baseline_table.py

# The tests on the oldest versions that pyproject.toml allows. torch stays at the lock file's unless you pass
# TORCH=torch==2.8.0, as on Linux that is a download of several GB.
TORCH ?= $(shell grep '^torch==' requirements.lock)
floors:
	$(PYTHON) -m venv .venv-floors
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml | grep -v '^torch' > .venv-floors/floors.txt
	.venv-floors/bin/pip install --quiet $(TORCH) --constraint .venv-floors/floors.txt --editable '.[dev]'
	.venv-floors/bin/pytest -n auto --maxprocesses 4

bench: $(READY)
	$(BIN)/python benchmarks/speed.py

wheel-check: $(READY)
	bash .ci/check-install wheel

results: $(READY)
	$(BIN)/starris results --out runs/results
	$(BIN)/starris reproduce --out runs/reproduce
	cp runs/results/results.md runs/results/*.png runs/reproduce/*.png docs/

# Our rows of `starris benchmark`, in both suites.
ROW = $(BIN)/starris benchmark starris_lab.benchmark.methods:$(1) --label $(2) $(QUICK) --out runs/rows/$(SUITE)/$(1) \
	&& cp runs/rows/$(SUITE)/$(1)/row.json starris_lab/benchmark/rows/$(SUITE)/$(1).json
benchmark-rows: rows-quick-2 rows-suite-1
rows-%: SUITE = $*
rows-quick-2: QUICK = --quick
rows-%: $(READY)
	$(call ROW,random_actions,"random actions")
	$(call ROW,best_baseline,"best baseline")
	$(call ROW,constant_action,"one constant action")
	$(call ROW,untrained_view,"untrained PPO per element or probing")
	$(call ROW,hand_set,"our network set by hand")
	$(call ROW,shipped,"our shipped agents (beyond the budget)")
	$(call ROW,stock_ppo,"stock PPO")
	$(call ROW,ppo_with_a_view,"stock PPO per element or probing")

# Trains the shipped agents again, each with the command in its agent.json; `make -j2 agents` uses two cores.
agents: $(patsubst agents/weights/%/agent.json,agent-%,$(wildcard agents/weights/*/agent.json))
agent-%: $(READY)
	$(BIN)/$$(sed -n 's|.*"command": "\(.*\) FOLDER",|\1|p' agents/weights/$*/agent.json) runs/shipped/$* --overwrite
	cp runs/shipped/$*/agent.json runs/shipped/$*/weights.safetensors agents/weights/$*/

install: $(READY)

$(READY): requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("starris needs Python 3.11 or later: run make PYTHON=python3.11" * (sys.version_info < (3, 11)) or 0)'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements.lock
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

# Writes the versions in .venv to the lock file. torch loses its "+cpu", so that the pin fits every platform.
lock:
	{ sed -n '/^#/p' requirements.lock; $(BIN)/pip freeze --all --exclude-editable --exclude pip | sed 's/+cpu$$//'; } > requirements.lock.new
	mv requirements.lock.new requirements.lock
