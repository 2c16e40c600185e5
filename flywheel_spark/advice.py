"""Messages that keep the settings they advise as data, to be worded for a configuration file or for a Python call.

    Message("Set ", Setting("events", "derive_depth", True), ", or log a depth column.")

`str()` words it for files and the terminal: Set derive_depth = true under [events], or log a depth column.
`for_call` words it for a function: Set events_options={"derive_depth": True}, or log a depth column.

A `Message` is not a `str`, so that it cannot lose its parts unnoticed. `str.join` refuses it, and an f-string warns,
which fails a test. Plain text is never searched, so users' own words stay as they are.
"""

import datetime as dt
import json
import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

Value: TypeAlias = "bool | float | str | dt.date | Sequence[Value] | Mapping[str, Value]"

_SOURCES = ("events", "assignments")
_FUNCTIONS = ("analyze", "aa", "plan", "backtest")


@dataclass(frozen=True)
class Call:
    """The call of a Python function that a message is worded for."""

    taken: Collection[str]
    """All of the function's keywords."""
    advised: Collection[str]
    """The keywords to name in place of a file's keys."""

    def advises(self, name: str) -> bool:
        """Whether a keyword stands for this section, such as "metrics.revenue", or this key of an experiment."""
        keyword = f"{name}_options" if name in _SOURCES else name.partition(".")[0]
        return keyword in self.advised


class Advice(ABC):
    """Text that has two wordings. `+` joins it to other text."""

    @abstractmethod
    def __str__(self) -> str:
        """In the words of a configuration file and the command line."""

    @abstractmethod
    def for_call(self, call: Call) -> str:
        """In the call's keywords, where it has any for this."""

    def __add__(self, other: "Text") -> "Message":
        return Message(self, other)

    def __radd__(self, other: "Text") -> "Message":
        return Message(other, self)

    def __format__(self, spec: str) -> str:
        warnings.warn("Advice in an f-string loses its Python wording. Use Message(...), or str().", stacklevel=2)
        return format(str(self), spec)


Text = str | Advice
"""A message, or a part of one."""


class Message(Advice):
    """Its parts, one after another. It equals any text that reads the same, and is false when it is empty."""

    def __init__(self, *parts: Text) -> None:
        self.parts = parts

    def __str__(self) -> str:
        return "".join(map(str, self.parts))

    def for_call(self, call: Call) -> str:
        return "".join(worded(part, call) for part in self.parts)

    def __repr__(self) -> str:
        return f"Message{self.parts!r}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str | Message) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __bool__(self) -> bool:
        return any(self.parts)


def joined(texts: Iterable[Text], separator: str = " ") -> Message:
    """Like `str.join`, but empty texts are left out."""
    parts: list[Text] = []
    for text in filter(None, texts):
        parts += [separator, text]
    return Message(*parts[1:])


def worded(text: Text, call: Call | None) -> str:
    """The text for this call, or without one for a file."""
    return str(text) if call is None or isinstance(text, str) else text.for_call(call)


@dataclass(frozen=True)
class Setting(Advice):
    """`dedupe = false under [events]`, or `events_options={"dedupe": False}`."""

    section: str
    """Such as "events", "assignments", "metrics.revenue" or "tables.orders"."""
    key: str
    value: Value
    place: Literal["after", "before", "unsaid"] = "after"
    """Where a file's wording names the section. "before" gives `under [events]: dedupe = false`, or `with ...`."""
    alternative: "Value | None" = None
    """A second value to choose from: `time_format = "dd/MM/yyyy" or "MM/dd/yyyy"`."""

    @property
    def _values(self) -> list[Value]:
        return [self.value] if self.alternative is None else [self.value, self.alternative]

    def __str__(self) -> str:
        line = f"{self.key} = {' or '.join(map(toml, self._values))}"
        if self.place == "before":
            return f"under [{self.section}]: {line}"
        return f"{line} under [{self.section}]" if self.place == "after" else line

    def for_call(self, call: Call) -> str:
        if not call.advises(self.section):
            return str(self)
        arguments = [_argument(self.section, f'"{self.key}": {python(value)}') for value in self._values]
        return ("with " if self.place == "before" else "") + " or ".join(arguments)


@dataclass(frozen=True)
class ExperimentSetting(Advice):
    """A key of an experiment, which is a keyword too: `cap = 0.99`, or `cap=0.99`."""

    key: str
    value: Value
    place: Literal["", " under [[experiments]]", " in the experiment"] = ""
    """What follows it in a file's wording."""

    def __str__(self) -> str:
        return f"{self.key} = {toml(self.value)}{self.place}"

    def for_call(self, call: Call) -> str:
        return f"{self.key}={python(self.value)}" if call.advises(self.key) else str(self)


@dataclass(frozen=True)
class Entry(Advice):
    """A key of a mapping that the message has already named: `share = ["dm"]`, or `"share": ["dm"]`."""

    section: str
    key: str
    value: Value

    def __str__(self) -> str:
        return f"{self.key} = {toml(self.value)}"

    def for_call(self, call: Call) -> str:
        return f'"{self.key}": {python(self.value)}' if call.advises(self.section) else str(self)


@dataclass(frozen=True)
class Section(Advice):
    """`[events]`, or `events_options`. With a mapping, `[events] columns`, or `events_options={"columns": {...}}`."""

    name: str
    mapping: Literal["columns", "arms", "origins"] | None = None

    def __str__(self) -> str:
        if self.mapping == "origins":
            return f"[{self.name}.origins]"
        return f"[{self.name}] {self.mapping}" if self.mapping else f"[{self.name}]"

    def for_call(self, call: Call) -> str:
        if not call.advises(self.name):
            return str(self)
        if self.mapping:
            return _argument(self.name, f'"{self.mapping}": {{...}}')
        return f"{self.name}_options" if self.name in _SOURCES else _argument(self.name, "")


@dataclass(frozen=True)
class Under(Section):
    """`under [events]`, or `in events_options`."""

    capital: bool = False

    def __str__(self) -> str:
        return f"{'Under' if self.capital else 'under'} {super().__str__()}"

    def for_call(self, call: Call) -> str:
        if not call.advises(self.name):
            return str(self)
        return f"{'In' if self.capital else 'in'} {super().for_call(call)}"


@dataclass(frozen=True)
class Flag(Advice):
    """`--max-views`, or `the keyword max_views`. With a choice, `--on all`, or `on="all"`."""

    name: str
    """Without its leading hyphens."""
    choice: str | None = None

    def __str__(self) -> str:
        return f"--{self.name} {self.choice}" if self.choice else f"--{self.name}"

    def for_call(self, call: Call) -> str:
        keyword = self.name.replace("-", "_")
        if keyword not in call.taken:
            return str(self)
        return f"{keyword}={python(self.choice)}" if self.choice else f"the keyword {keyword}"


@dataclass(frozen=True)
class Command(Advice):
    """`flywheel aa`, or `flywheel_spark.aa`, in backticks."""

    name: str

    def __str__(self) -> str:
        return f"`flywheel {self.name}`"

    def for_call(self, call: Call) -> str:
        return f"`flywheel_spark.{self.name}`" if self.name in _FUNCTIONS else str(self)


@dataclass(frozen=True)
class Phrase(Advice):
    """Words that differ in any other way."""

    in_file: str
    in_call: str
    about: tuple[str, ...] = ()
    """Sections, or keys of an experiment. If there are any, `in_call` is used only when the call advises one."""

    def __str__(self) -> str:
        return self.in_file

    def for_call(self, call: Call) -> str:
        return self.in_call if not self.about or any(map(call.advises, self.about)) else self.in_file


NAMED_TABLES = Phrase("[tables.NAME]", '[tables.NAME], in a file that you give as config="FILE"')
INIT_DRAFTS = Phrase(" `flywheel init` drafts such a configuration.", "", _SOURCES)
"""It begins with a space, since a call leaves the sentence out."""


def split_lines(splits: Mapping[dt.date, Mapping[str, float]]) -> Phrase:
    """Lines to paste, from each split by its first day. The first is `split`, and the others are `phases`."""
    (_, first), *later = splits.items()
    in_file = [f"split = {toml(first)}"]
    in_call = [f"split={python(first)},", "phases=["]
    for start, split in later:
        in_file += ["[[experiments.phases]]", f"start = {start}", f"split = {toml(split)}"]
        in_call.append(f"    {python({'start': start, 'split': split})},")
    in_call.append("],")
    return Phrase("\n".join(in_file), "\n".join(in_call), ("split", "phases"))


def toml(value: Value) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return _string(value)
    if isinstance(value, Mapping):
        entries = [f"{toml_key(key)} = {toml(item)}" for key, item in value.items()]
        return f"{{ {', '.join(entries)} }}"
    if isinstance(value, Sequence):
        return f"[{', '.join(map(toml, value))}]"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _string(key)


def python(value: Value) -> str:
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, str | dt.date):
        return _string(str(value))
    if isinstance(value, Mapping):
        entries = [f"{_string(key)}: {python(item)}" for key, item in value.items()]
        return f"{{{', '.join(entries)}}}"
    if isinstance(value, Sequence):
        return f"[{', '.join(map(python, value))}]"
    return toml(value)


def _string(text: str) -> str:
    """In double quotes, which TOML and Python read alike. Control characters are escaped, for the terminal's sake."""
    return "".join(char if char.isprintable() else _escape(char) for char in json.dumps(text, ensure_ascii=False))


def _escape(char: str) -> str:
    return f"\\u{ord(char):04x}" if ord(char) <= 0xFFFF else f"\\U{ord(char):08x}"


def _argument(section: str, entry: str) -> str:
    """The keyword that stands for the section, with this entry in its mapping."""
    if section in _SOURCES:
        return f"{section}_options={{{entry}}}"
    keys = f"..., {entry}" if entry else "..."
    return f"metrics={{{_string(section.partition('.')[2])}: {{{keys}}}}}"
