"""Numbers from the driver that differ by group of users, for use in SQL text."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyspark.sql import DataFrame
from pyspark.sql import functions as F


def with_constants(
    table: DataFrame, constants: Mapping[int, Mapping[str, ArrayLike]]
) -> tuple[DataFrame, dict[str, NDArray[np.str_]]]:
    """The rows whose `arm` code has constants; and by name, arrays of SQL that stand for the row's own.

    The numbers travel as one string and are joined in, so a query does not grow with the number of groups.
    """
    lines = []
    for code, arrays in constants.items():
        numbers = [str(code)]
        for array in arrays.values():
            numbers += [repr(float(number)) for number in np.ravel(array)]
        lines.append(",".join(numbers))

    text = F.lit(";".join(lines))
    rows = table.sparkSession.range(0, 1, 1, 1).select(F.explode(F.split(text, ";")).alias("line"))
    parsed = rows.selectExpr("CAST(split(line, ',') AS ARRAY<DOUBLE>) AS constants")
    coded = parsed.selectExpr("CAST(constants[0] AS INT) AS arm", "constants")

    references = {}
    start = 1
    for name, array in next(iter(constants.values())).items():
        end = start + np.size(array)
        references[name] = np.reshape([f"constants[{at}]" for at in range(start, end)], np.shape(array))
        start = end
    return table.join(F.broadcast(coded), "arm", "inner"), references
