import pandas as pd
import pytest

from flywheel_spark.cli import main
from tests.support import START, assert_same, numbers, read_json

DAY = pd.Timedelta(days=1)


def name(offset):
    """Of the day that comes so long after the test logs' first."""
    return f"{START + offset * DAY:%Y-%m-%d}"


class Project:
    """A folder with a configuration, on which the commands run in this process."""

    def __init__(self, folder):
        self.folder, self.config = folder, str(folder / "flywheel.toml")

    def daily(self, day, *flags):
        return main(["daily", "--config", self.config, "--as-of", day, *flags])

    def report(self, day, experiment="test"):
        return read_json(self.folder / "reports" / experiment / day / "results.json")

    def from_scratch(self, day, experiment="test"):
        """What `analyze` gives, with the days that have expired back in the log."""
        out = self.folder / "scratch"
        flags = ["--experiment", experiment, "--end", day, "--out", str(out), "--no-trend"]
        expired = [path.rename(self.folder / "events" / path.name) for path in self.folder.glob("expired/*")]
        assert main(["analyze", "--config", self.config, *flags]) == 0
        self.expire(*(path.name.removeprefix("dt=") for path in expired))
        return read_json(out / "results.json")

    def assert_as_from_scratch(self, day, experiment="test"):
        assert_same(numbers(self.report(day, experiment)), numbers(self.from_scratch(day, experiment)))

    def expire(self, *days):
        (self.folder / "expired").mkdir(exist_ok=True)
        for day in days:
            (self.folder / "events" / f"dt={day}").rename(self.folder / "expired" / f"dt={day}")

    def restore(self):
        for path in self.folder.glob("expired/*"):
            path.rename(self.folder / "events" / path.name)

    def faults(self, day, experiment="test"):
        """The status of each check that did not pass."""
        checks = self.report(day, experiment)["checks"]
        return {check["name"]: check["status"] for check in checks if check["status"] != "ok"}

    def edit(self, old, new):
        path = self.folder / "flywheel.toml"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new, 1))

    def snapshots(self):
        return sorted((self.folder / "state").glob("2*"))


@pytest.fixture
def project(spark, tmp_path):
    return Project(tmp_path)
