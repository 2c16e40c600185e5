PYTHON ?= python3
OLDEST_SPARK = 3.5.10
NEWEST_SPARK = 4.3.0
OLDEST_PYTHON = 3.10
NEWEST_PYTHON = 3.13
READY = bin/.ready
# Two test runs share the cores, and NumPy's extra threads would only spin while they wait for one.
test%: export OPENBLAS_NUM_THREADS = 1
PYTEST = bin/python -m pytest -q -p no:cacheprovider --durations=12
# The scenarios compare Spark with Sail, which only .venv has.
ON_SPARK = FLYWHEEL_TEST_ENGINE=spark FLYWHEEL_TEST_SAIL_PYTHON="$(CURDIR)/.venv/bin/python"
LOCAL = not cluster and not platform and not browser
# The folders of test-sail-rest. With test-core, they take about as long as all the others.
REST = tests/analysis tests/daily tests/inputs
# A quick pass over every library and command, for the environments that differ only in their versions.
SAMPLE = tests/test_config.py tests/test_storage.py tests/stats/test_estimate.py tests/report tests/cli
SAMPLE += tests/simulate/test_world.py tests/simulate/test_studies.py::test_an_interrupted_study_resumes_to_the_same_figures

.PHONY: demo test test-sail test-sail-rest test-core test-slow test-spark test-spark35 test-cluster test-browser
.PHONY: test-platforms test-services test-lowest lint schema dist benchmark environments

# On a machine that other people use, the demo runs on Spark, which takes Java.
demo: .venv/bin/.demo
	@.venv/bin/python -c "from flywheel_spark.engine.choice import others_logged_in; raise SystemExit(others_logged_in())" \
	|| .venv/bin/python -m pip install --quiet --disable-pip-version-check -e ".[jdk]" -c constraints.txt
	.venv/bin/flywheel demo

# Each part keeps about one core busy, so two run side by side.
test: .venv/$(READY)
	$(MAKE) --no-print-directory --keep-going -j2 --output-sync=target test-sail test-core test-sail-rest

test-sail: .venv/$(READY)
	.venv/$(PYTEST) -m "$(LOCAL) and not slow" $(addprefix --deselect=,$(REST))

test-sail-rest: .venv/$(READY)
	.venv/$(PYTEST) -m "$(LOCAL) and not slow" $(REST)

# Sail keeps some memory for every query, so one process for all of these would grow to 16 GB.
test-slow: .venv/$(READY)
	.venv/$(PYTEST) -m "$(LOCAL) and slow" tests/daily/test_[a-l]*.py
	.venv/$(PYTEST) -m "$(LOCAL) and slow" --ignore-glob="tests/daily/test_[a-l]*.py"

test-core: .venv/$(READY)
	$(ON_SPARK) .venv/$(PYTEST) -m core

test-spark: .venv/$(READY) .venv-spark/$(READY)
	$(ON_SPARK) .venv-spark/$(PYTEST) -m "(jvm or spark or spark35) and not core and $(LOCAL)"

test-spark35: .venv/$(READY) .venv-spark35/$(READY)
	$(ON_SPARK) .venv-spark35/$(PYTEST) -m "core or spark35"

test-cluster: dist
	.venv/$(PYTEST) -m cluster

test-browser: .venv/$(READY)
	.venv/$(PYTEST) -m browser

test-platforms: test-services test-lowest

test-services: dist .venv-platforms/$(READY) .venv-airflow/$(READY) .venv-runtime/$(READY)
	.venv-platforms/$(PYTEST) -m "not cluster and not slow" tests/platforms $(SAMPLE)

# The conditions run on Sail, which is much the quicker, with nothing but sqlglot from the lowest versions.
test-lowest: .venv-lowest/$(READY) .venv/$(READY)
	$(ON_SPARK) .venv-lowest/$(PYTEST) -m "$(LOCAL) and not slow" --disable-warnings $(SAMPLE)
	mkdir -p .venv-lowest/alone && ln -sfn ../lib/python$(OLDEST_PYTHON)/site-packages/sqlglot .venv-lowest/alone/sqlglot
	PYTHONPATH=.venv-lowest/alone .venv/$(PYTEST) -m "$(LOCAL)" $(addprefix tests/inputs/test_,where.py sql_limits.py)

lint: .venv/$(READY)
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache --no-logo

schema: .venv/$(READY)
	.venv/bin/python -c "import json; from flywheel_spark.documents.results import Results; \
	print(json.dumps(Results.model_json_schema(), indent=2))" > docs/results.schema.json

# A wheel is a zip archive with the package at its root, which is what --py-files takes.
dist: .venv/$(READY)
	rm -f dist/flywheel_spark*
	.venv/bin/python -m hatchling build --target wheel
	cp dist/flywheel_spark-*.whl dist/flywheel_spark.zip

benchmark: .venv/$(READY)
	.venv/bin/python -m benchmarks.analyze
	.venv/bin/python -m benchmarks.scaling
	.venv/bin/python -m benchmarks.demo
	.venv/bin/python -m benchmarks.daily
	.venv/bin/python -m benchmarks.reports
	.venv/bin/python -m benchmarks.simulator

environments: .venv/$(READY) .venv-spark/$(READY) .venv-spark35/$(READY)
environments: .venv-lowest/$(READY) .venv-platforms/$(READY) .venv-airflow/$(READY) .venv-runtime/$(READY)

.venv/$(READY): INSTALL = -e ".[jdk,sail,test,examples,dev]" -c constraints.txt
.venv-spark/$(READY): INSTALL = --no-compile -e ".[jdk,test]" "pyspark[connect]==$(NEWEST_SPARK)" polars
.venv-spark35/$(READY): INSTALL = --no-compile -e ".[jdk,test]" "pyspark==$(OLDEST_SPARK)" "pandas<3" polars
.venv-uv/$(READY): INSTALL = uv -c constraints.txt

# uv can choose the lowest versions that pyproject.toml allows, and installs Airflow in seconds.
.venv-lowest/$(READY): VERSION = $(OLDEST_PYTHON)
.venv-lowest/$(READY): INSTALL = --resolution lowest-direct -e ".[jdk,test]"
.venv-platforms/$(READY) .venv-airflow/$(READY): VERSION = $(NEWEST_PYTHON)
.venv-platforms/$(READY): INSTALL = -e ".[jdk,sail,test,platforms]" -c constraints.txt
.venv-airflow/$(READY): INSTALL = apache-airflow apache-airflow-providers-apache-spark -c constraints.txt
# The packages of Databricks 15.4, on which tests/platforms/test_runtime.py follows the documented installation.
.venv-runtime/$(READY): VERSION = 3.11
.venv-runtime/$(READY): INSTALL = pip setuptools pyspark==3.5.0 numpy==1.23.5 pandas==1.5.3 pyarrow==14.0.1 scipy==1.11.1
.venv-runtime/$(READY): INSTALL += pydantic==1.10.6 jinja2==3.1.2 matplotlib==3.7.2

# Each Python must be on the PATH, or installed by pyenv.
.venv-lowest/$(READY) .venv-platforms/$(READY) .venv-airflow/$(READY) .venv-runtime/$(READY): %/$(READY): .venv-uv/$(READY)
	PYENV_VERSION=$(VERSION) .venv-uv/bin/uv venv --quiet --clear --no-python-downloads --python $(VERSION) $*
	.venv-uv/bin/uv pip install --quiet --python $* $(INSTALL)
	touch $@

# The demo needs only the package and its embedded engine. The other targets add their tools to the same environment.
.venv/bin/.demo: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --disable-pip-version-check -e ".[sail]" -c constraints.txt
	touch $@

%/$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --disable-pip-version-check $(INSTALL)
	touch $@
