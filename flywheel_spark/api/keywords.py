"""Advice for a configuration file or the command line, reworded for the keywords of a function.

Messages are written once, in these forms: `key = value` in TOML, `under [section]`, `--flag` and `flywheel command`.
"""

import json
import re
from collections.abc import Collection
from dataclasses import dataclass

from flywheel_spark.config import AssignmentsSource, EventsSource, MetricSource, Origins

_TEXT = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_DAY = r"\d{4}-\d\d-\d\d"
_LIST = rf"\[(?:{_TEXT}|[^]\"'])*\]"
_TABLE = rf"\{{(?:{_TEXT}|[^}}\"'])*\}}"
_VALUE = rf"(?:{_TEXT}|{_LIST}|{_TABLE}|{_DAY}|true\b|false\b|-?\d+(?:\.\d+)?(?:e-?\d+)?)"

_KEYS = {"events": EventsSource.model_fields, "assignments": AssignmentsSource.model_fields}
_INNER_KEYS = (*Origins.model_fields, "weight")
"""Those of a mapping that the message has already named."""
_PHASE = "\n[[experiments.phases]]\n"
_PHRASES = {
    " `flywheel init` drafts such a configuration.": ("events", "assignments", ""),
    "put the lines at the end of the experiment": ("split", "phases", "add the lines to the call"),
}
"""Each with the two settings that it is about, and what takes its place."""


@dataclass(frozen=True)
class Keywords:
    """What one call can be told."""

    taken: Collection[str]
    """All of the function's keywords."""
    advised: Collection[str]
    """Those to name in place of a file's keys."""
    metrics: Collection[str]
    """The names of the metrics that were given by keyword."""
    own_texts: Collection[str]
    """The user's paths, labels and queries, which a message may show without quotes."""

    def reworded(self, message: str) -> str:
        sentences, newline, lines = message.partition("\n")
        if lines.startswith("split = ") and self._advises("split", "phases"):
            return f"{self.reworded(sentences)}{newline}{_phases(lines)}"
        if found := re.match(r"(events|assignments)(?=[.:]\S*: |: )", message):
            message = message.replace(found[0], f"{found[0]}_options", 1)
        return re.sub(self._forms, self._form, message)

    @property
    def _section(self) -> str:
        names = ["events", "assignments", *(f"metrics.{name}" for name in self.metrics)]
        return "|".join(map(re.escape, sorted(names, key=len, reverse=True)))

    @property
    def _forms(self) -> str:
        """Quoted text is a form too, so that nothing within it is found."""
        section = rf"\[(?:{self._section})\]"
        forms = [
            rf"(?P<lead>under {section}: )?(?P<key>[a-z_]+) = (?P<values>{_VALUE}(?: or {_TEXT})?)"
            rf"(?P<tail> under (?:{section}|\[\[experiments\]\])| in the experiment)?",
            rf"(?P<under>[Uu]nder )?\[(?P<section>{self._section})"
            r"(?:\.(?P<part>origins)\]|\](?: (?P<map>columns|arms)\b)?)",
            r"--(?P<flag>[a-z-]+)(?: (?P<choice>all|direct|reshares)\b)?",
            r"`flywheel (?P<command>analyze|aa|plan|backtest)`",
            r"(?P<tables>\[tables\.NAME\])",
            _TEXT,
        ]
        phrases = "|".join(map(re.escape, _PHRASES))
        return rf"(?P<phrase>{phrases})|(?<![^\s(])(?:{'|'.join(forms)})"

    def _form(self, found: re.Match[str]) -> str:
        if any(found[0].lower() in text.lower() for text in self.own_texts):
            return found[0]
        if found["phrase"]:
            *settings, instead = _PHRASES[found["phrase"]]
            return instead if self._advises(*settings) else found[0]
        if found["key"]:
            return self._setting(found)
        if found["section"] and self._advises(found["section"]):
            return _place(found)
        if found["flag"] and (keyword := found["flag"].replace("-", "_")) in self.taken:
            return f'{keyword}="{found["choice"]}"' if found["choice"] else f"the keyword {keyword}"
        if found["command"]:
            return f"`flywheel_spark.{found['command']}`"
        if found["tables"]:
            return f'{found[0]}, in a file that you give as config="FILE"'
        return found[0]

    def _advises(self, *settings: str) -> bool:
        """Of keys of an experiment, and of sections."""
        keywords = [f"{name}_options" if name in _KEYS else name.partition(".")[0] for name in settings]
        return any(keyword in self.advised for keyword in keywords)

    def _setting(self, found: re.Match[str]) -> str:
        key = found["key"]
        values = [_python(value) for value in re.findall(_VALUE, found["values"])]
        if key in self.advised and key not in _KEYS:
            return " or ".join(f"{key}={value}" for value in values)
        entries = [f'"{key}": {value}' for value in values]
        if key in _INNER_KEYS and self._advises("events"):
            return " or ".join(entries)
        if key == "aggregate" and self._advises("metrics"):
            return " or ".join(entries)
        section = self._section_of(found)
        if section is None or not self._advises(section):
            return found[0]
        return ("with " if found["lead"] else "") + " or ".join(_argument(section, entry) for entry in entries)

    def _section_of(self, found: re.Match[str]) -> str | None:
        """Of those that have the key, the last that is named by the end of its sentence."""
        key, message = found["key"], found.string
        if key == "where":  # a message only cites the user's own condition so
            return None
        stop = re.compile(r"\.\s|$").search(message, found.end())
        mention = rf"(?<!\w){_TEXT}|(?:\[|[Tt]he )({self._section})(?!\w)"
        named = filter(None, re.findall(mention, message[: stop.start() if stop else None]))
        fitting = [section for section in named if key in _KEYS.get(section, MetricSource.model_fields)]
        if fitting:
            return str(fitting[-1])
        owners = [section for section, keys in _KEYS.items() if key in keys]
        return owners[0] if len(owners) == 1 else None


def _argument(section: str, entry: str) -> str:
    if section in _KEYS:
        return f"{section}_options={{{entry}}}"
    name = json.dumps(section.removeprefix("metrics."), ensure_ascii=False)
    return f"metrics={{{name}: {{..., {entry}}}}}" if entry else f"metrics={{{name}: {{...}}}}"


def _place(found: re.Match[str]) -> str:
    section, inner = found["section"], found["part"] or found["map"]
    entry = f'"{inner}": {{...}}' if inner else ""
    place = f"{section}_options" if section in _KEYS and not entry else _argument(section, entry)
    return {"under ": "in ", "Under ": "In ", None: ""}[found["under"]] + place


def _python(value: str) -> str:
    """A TOML value as Python writes it. Its texts stay as they are."""

    def piece(found: re.Match[str]) -> str:
        if found["key"]:
            return f"{found['key']}: " if found["key"][0] in "\"'" else f'"{found["key"]}": '
        if found["day"]:
            return f'"{found[0]}"'
        return {"true": "True", "false": "False", "{ ": "{", " }": "}"}.get(found[0], found[0])

    return re.sub(rf"(?P<key>{_TEXT}|[\w-]+) = |{_TEXT}|(?P<day>{_DAY})|true|false|\{{ | \}}", piece, value)


def _phases(lines: str) -> str:
    """From the lines of a split and of its later phases."""
    first, *later = lines.split(_PHASE)
    arguments = [f"split={_python(first.removeprefix('split = '))},", "phases=["]
    for phase in later:
        entries = phase.replace("\n", ", ")
        arguments.append(f"    {{{_python(entries)}}},")
    return "\n".join([*arguments, "],"])
