PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: run install test test-unit coverage mutate bench chaos conformance regenerate pin

run: .venv/.runtime  ## Serve; pass flags as ARGS="--bind 127.0.0.1:9000"
	@exec $(BIN)/pfdf serve $(ARGS)

install: .venv/.runtime  ## Only build .venv, with the pfdf command in .venv/bin

test: .venv/.tox  ## Lint, check types and test
	$(BIN)/tox $(if $(ARGS),-- $(ARGS))

test-unit: .venv/.dev  ## Run only the tests that need no server
	$(BIN)/pytest tests/unit -n auto --dist worksteal $(ARGS)

coverage: .venv/.dev  ## Run the tests, and report the lines and branches that no process ran
	rm -rf .coverage
	PATH="$(CURDIR)/$(BIN):$$PATH" coverage run -m pytest $(or $(ARGS),-n 4 --dist worksteal); status=$$?; \
		$(BIN)/coverage combine --quiet && $(BIN)/coverage report && $(BIN)/coverage html && exit $$status

mutate: .venv/.mutate  ## Put small bugs into pfdf/domain/delivery/, and fail if the tests catch under 90 %
	rm -rf mutants
	$(BIN)/mutmut run $(ARGS)
	$(BIN)/mutmut results
	$(BIN)/mutmut export-cicd-stats
	@$(BIN)/python -c 'import json, sys; counts = json.load(sys.stdin); \
		caught, total = counts["killed"] + counts["timeout"], counts["total"]; \
		print(f"Caught {caught} of {total} mutants: {caught / total:.1%}"); \
		sys.exit(caught / total < 0.9)' < mutants/mutmut-cicd-stats.json

bench: .venv/.dev  ## Measure against the targets; needs h2load and nghttpd. ARGS picks suites
	$(BIN)/python -m benchmarks $(ARGS)

chaos: .venv/.dev  ## Inflict faults at random, first in the simulator of deliveries and then on real servers
	$(BIN)/python -m tests.simulator $(ARGS)
	$(BIN)/python -m tests.chaos $(ARGS)

conformance: $(if $(SPECS),.venv/.dev)  ## Check a running pfdf against the official files in SPECS=folder
	$(if $(SPECS),,$(error Add SPECS=folder, a checkout of a release's branch of https://forge.3gpp.org/rep/all/5G_APIs))
	@$(BIN)/python -m tests.checker "$(SPECS)"

regenerate: .venv/.dev  ## Rebuild generated/ from specs/, or from SPECS=folder
	$(BIN)/python -m pfdf.openapi.regenerate $(if $(SPECS),--specs "$(SPECS)")

pin: $(BIN)/pip  ## Bring constraints.txt in line with pyproject.toml
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-annotate --no-header \
		--output-file constraints.txt pyproject.toml

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pfdf needs Python 3.11 or later: set PYTHON=")'
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/.runtime

.venv/.mutate: .venv/.dev
	$(INSTALL) --editable '.[mutate]'
	@touch $@

.venv/.tox: constraints.txt | $(BIN)/pip
	$(INSTALL) tox
	@rm -rf .tox; touch $@
