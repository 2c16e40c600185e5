"""Monte Carlo studies: define, split into tasks, run on Spark, summarise, draw."""

__all__: list[str] = []
