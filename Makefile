PYTHON ?= python3
VERSION_35 = 3.5.10
READY = bin/.ready

.PHONY: demo test lint test-spark35 test-sail test-cluster dist benchmark environments

demo: .venv/$(READY)
	.venv/bin/flywheel demo

test: .venv/$(READY)
	.venv/bin/python -m pytest -q --durations=10

lint: .venv/$(READY)
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy

test-spark35: .venv-spark35/$(READY)
	.venv-spark35/bin/python -m pytest -q -p no:cacheprovider -m core

test-sail: .venv-sail/$(READY)
	FLYWHEEL_TEST_ENGINE=sail .venv-sail/bin/python -m pytest -q -p no:cacheprovider -m core

test-cluster: dist
	.venv/bin/python -m pytest -q -p no:cacheprovider -m cluster --durations=10

# A wheel is a zip archive with the package at its root, which is what --py-files takes.
dist: .venv/$(READY)
	rm -f dist/flywheel_spark*
	.venv/bin/python -m hatchling build --target wheel
	cp dist/flywheel_spark-*.whl dist/flywheel_spark.zip

benchmark: .venv/$(READY) .venv-sail/$(READY)
	.venv/bin/python -m benchmarks.analyze --sail .venv-sail/bin/python
	.venv/bin/python -m benchmarks.daily
	.venv/bin/python -m benchmarks.simulator

environments: .venv/$(READY) .venv-spark35/$(READY) .venv-sail/$(READY)

.venv/$(READY): INSTALL = -e ".[jdk,test,dev]" -c constraints.txt
.venv-spark35/$(READY): INSTALL = --no-compile -e ".[jdk,test]" "pyspark==$(VERSION_35)" "pandas<3"
.venv-sail/$(READY): INSTALL = --no-compile -e ".[sail,test]"

%/$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --disable-pip-version-check $(INSTALL)
	touch $@
