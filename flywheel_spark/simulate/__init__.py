"""The paper's multivariate Hawkes model: graphs, parameters, cascades, the truth, logs and studies."""

__all__: list[str] = []
