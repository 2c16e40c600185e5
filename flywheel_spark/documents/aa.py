"""aa.json."""

from flywheel_spark.documents.model import Advising, CheckStatus, Document, Model


class AATest(Model):
    """The random splits of one metric. At least one of them has an estimate."""

    replicates: int
    undefined: int
    p_values: list[float]
    rejection_rate: float
    rejection_rate_se: float
    ks_distance: float
    ks_p_value: float
    status: CheckStatus
    message: Advising


class AAResults(AATest, Document):
    """Its own test is that of share views."""

    experiment: str | None
    metric: str
    users: int
    population: str
    seed: int
    alpha: float
    metrics: dict[str, AATest]
    estimator: str = "flywheel"

    @property
    def tests(self) -> dict[str, AATest]:
        return {self.metric: self, **self.metrics}
