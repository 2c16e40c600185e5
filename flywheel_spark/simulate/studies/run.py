"""Running studies: what is not yet in a checkpoint goes to Spark, and the results go to a folder.

Workers import `tasks`, and not this module, which needs PySpark and Matplotlib.
"""

import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from pyspark.sql import SparkSession

from flywheel_spark.engine.workers import run_all
from flywheel_spark.errors import InputError
from flywheel_spark.report.terminal import progress
from flywheel_spark.simulate.graphs import read_edge_list
from flywheel_spark.simulate.studies.definition import Study
from flywheel_spark.simulate.studies.figures import FIGURES_FILE, StudyCell, figures_csv, plot, summarise
from flywheel_spark.simulate.studies.tasks import Batch, Checkpoints, Finished, batches_of, run_task, tasks_of
from flywheel_spark.storage import Folder

SCHEMA_VERSION = 1


def run_studies(
    studies: Sequence[Study], seed: int, out: str, session: Callable[[], SparkSession]
) -> dict[str, list[StudyCell]]:
    """Write each study's files, and return its cells. `session` is called only if work is left."""
    folder = Folder.at(out)
    (folder / "checkpoints").require_writable()
    needed = [batch for study in studies for point in study.settings() for batch in batches_of(study, point.scenario)]
    paths = {batch.scenario.edge_list for batch in needed}
    checkpoints = Checkpoints(folder / "checkpoints", seed, {path: read_edge_list(path) for path in paths if path})
    finished = _finish(list(dict.fromkeys(needed)), checkpoints, session)
    cells = {study.name: summarise(study, finished) for study in studies}
    contents = {FIGURES_FILE: figures_csv(studies, cells, seed, folder.read(FIGURES_FILE) or b"")}
    for study in studies:
        document = _document(study, seed, cells[study.name])
        contents[f"{study.name}.png"] = plot(study, cells[study.name])
        contents[f"{study.name}.json"] = (json.dumps(document, indent=2, allow_nan=False) + "\n").encode()
    folder.write(contents)
    return cells


def _finish(
    batches: list[Batch], checkpoints: Checkpoints, session: Callable[[], SparkSession]
) -> dict[Batch, Finished]:
    finished = {batch: found for batch in batches if (found := checkpoints.load(batch))}
    tasks = tasks_of([batch for batch in batches if batch not in finished])
    if not tasks:
        return finished
    edges = [checkpoints.edge_lists.get(task[0].scenario.edge_list or "") for task in tasks]
    calls = [partial(run_task, task, checkpoints.seed, used) for task, used in zip(tasks, edges, strict=True)]
    with progress(_size(list(finished)), _size(batches)) as advance:
        for position, text in run_all(session(), calls):
            answer = json.loads(text)
            if "input_error" in answer:
                raise InputError(answer["input_error"])
            for batch, truths, outcomes in zip(tasks[position], answer["truths"], answer["outcomes"], strict=True):
                finished[batch] = Finished(truths, outcomes)
                checkpoints.save(batch, finished[batch])
            advance(_size(tasks[position]))
    return finished


def _size(batches: Sequence[Batch]) -> int:
    return sum(len(batch.replicates) for batch in batches)


def _document(study: Study, seed: int, cells: Sequence[StudyCell]) -> dict[str, Any]:
    return {
        "schema_version": SCHEMA_VERSION,
        "study": study.name,
        "measure": study.measure,
        "replicates": study.replicates,
        "seed": seed,
        "sweep": list(study.sweep),
        "results": [cell.to_dict() for cell in cells],
    }
