"""Reading the cells of one part as text, labels, ids and numbers, and recording what makes a row invalid."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from string import ascii_letters, ascii_lowercase, digits, hexdigits

from pyspark.sql import DataFrame, SparkSession

from flywheel_spark.advice import Message, Setting, Text
from flywheel_spark.config import label_key, loose_key
from flywheel_spark.errors import quoted
from flywheel_spark.inputs.source_table import Cell, InvalidIf, Part, SourceTable, unsupported
from flywheel_spark.inputs.sql import NO_TEXT, Steps, among, case, lit, matches, replaced

SPACES = " \t\r\n\x00\u00a0\u200b\u202f\u3000\ufeff"
LABEL_NULLS = ("", "null", "\\n", "(null)", "nan", "nat", "n/a", "#n/a", "<na>")
"""In lower case. "none" can be an arm and "NA" a country, so these two are null only in other columns."""
NULLS = (*LABEL_NULLS, "none", "na", "nil", "<nil>")

# Every text id meets these. Java looks listed characters up in a table, several times faster than it tests ranges.
_WORD = f"{digits}{ascii_letters}_"
_LOWER_CASE_ID = f"{digits}{ascii_lowercase}_:-"
_UUID = "^" + "-".join(f"[{hexdigits}]{{{length}}}" for length in (8, 4, 4, 4, 12)) + "$"
_EXACT_FLOAT = r"^-?(\d\.\d+E(\d|1[0-5])|\de\+(0\d|1[0-4]))$"
"""Java writes every digit of a float, as 1.2345678E7, and R writes 100000 as 1e+05. Spreadsheets round."""
_ROUNDED = r"^-?\d([.,]\d+[eE]\+?|[eE]\+)\d+$"
_GROUPED = r"^\d{1,3}(([,' \x{a0}\x{202f}]\d{3})+|\.\d{3})$"
_EXACT_BELOW = {"double": 2**53, "float": 2**24}

_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
"""1,234 is a thousand and more in one country, and a little over one in the next."""
_LARGEST = "1.7976931348623157E308D"


def is_whole(cell: Cell) -> bool:
    """Whether the ids of this column fit a bigint."""
    if cell.kind.startswith("decimal"):
        precision, scale = cell.kind[8:-1].split(",")
        return int(precision) <= 18 and int(scale) == 0
    return cell.kind in ("integer", "null", *_EXACT_BELOW)


def has_whole_ids(table: SourceTable, ours: str) -> bool:
    return all(is_whole(table.our_cell(part, ours)) for part in table.parts)


def no_rows(spark: SparkSession, types: Mapping[str, str]) -> DataFrame:
    """An empty frame like those of `CellReader.select`, with columns of these SQL types."""
    types = {**types, "invalid_reason": "STRING", "invalid_value": "STRING", "fatal": "BOOLEAN"}
    return spark.range(0).selectExpr(*(f"CAST(NULL AS {kind}) AS `{name}`" for name, kind in types.items()))


class CellReader:
    """Gathers the expressions of one part's canonical columns, and the conditions that make a row invalid."""

    def __init__(self, table: SourceTable, part: Part) -> None:
        self.table, self.part = table, part
        self.steps = Steps(part.frame)
        self.invalid_if = list(part.invalid_if)

    def ours(self, name: str) -> Cell:
        return self.table.our_cell(self.part, name)

    def invalid(self, cell: Cell, condition: str, remedy: Text) -> None:
        """Rows that meet the condition are dropped, and counted as invalid in this column."""
        self._add(InvalidIf(condition, cell.name, _shown(cell), remedy))

    def fatal(self, cell: Cell, condition: str, cause: Text) -> None:
        """One row that meets the condition stops the run."""
        message = Message(f"The {self.table.role} column {quoted([cell.name])} ", cause, ".")
        self._add(InvalidIf.stopping(condition, message, _shown(cell)))

    def _add(self, rule: InvalidIf) -> None:
        self.invalid_if.append(rule)
        self.table.remedies.setdefault(loose_key(rule.reason), rule.remedy)

    @contextmanager
    def leniently(self) -> Iterator[None]:
        """A cell that is read within this context makes no row invalid. It is null where it is unreadable."""
        rules = list(self.invalid_if)
        yield
        self.invalid_if = rules

    def select(self, columns: dict[str, str]) -> DataFrame:
        """These columns, then invalid_reason, invalid_value and fatal. A fatal reason comes before any other."""
        rules = sorted(self.invalid_if, key=lambda rule: not rule.fatal)
        fatal = [(rule.condition, "TRUE") for rule in rules if rule.fatal]
        validity = {
            "invalid_reason": case(*((rule.condition, lit(rule.reason)) for rule in rules), otherwise=NO_TEXT),
            "invalid_value": case(*((rule.condition, rule.value) for rule in rules), otherwise=NO_TEXT),
            "fatal": case(*fatal, otherwise="FALSE"),
        }
        return self.steps.select(columns | validity)

    def text(self, cell: Cell, nulls: Iterable[str] = NULLS, only_if: str | None = None) -> str:
        """The cell as trimmed text; null for the spellings of null, and where `only_if` does not hold."""
        if cell.kind == "null":
            return NO_TEXT
        if not cell.is_scalar:
            raise unsupported(cell, "one value")
        raw = f"CAST({cell.sql} AS STRING)"
        bare = " AND ".join(f"ascii({end}) BETWEEN 33 AND 126" for end in (raw, f"substring({raw}, -1)"))
        trimmed = case((bare, raw), otherwise=f"btrim({raw}, {lit(SPACES)})")
        trimmed = self.steps.let(case((only_if, trimmed)) if only_if else trimmed)
        return self.steps.let(case((among(f"lower({trimmed})", self.table.nulls(nulls)), "NULL"), otherwise=trimmed))

    def label(self, cell: Cell, known: Iterable[str] = ()) -> str:
        """The cell in lower case, with 1.0 as 1. A known label is never a spelling of null."""
        text = self.text(cell, set(LABEL_NULLS) - set(known))
        self.fatal_if_undecoded(cell, text)
        whole = case((f"contains({text}, '.0')", replaced(text, r"^(-?\d+)\.0+$", "$1")), otherwise=text)
        mended = [(f"{text} = {lit(odd)}", lit(usual)) for odd, usual in _twins(self.part.head.get(cell.sql, ()))]
        return self.steps.let(case(*mended, otherwise=f"lower({whole})"))

    def id(self, cell: Cell, *, whole: bool, placeholders: Iterable[str] = (), tidy: bool = False) -> str:
        """The cell as a bigint when `whole`, else as normalised text; null for a placeholder.

        `tidy` says that no text of the column `is_untidy`.
        """
        placeholders = [label_key(text) for text in placeholders]
        if is_whole(cell):
            value = self._whole_id(cell)
            numbers = [f"{text}L" for text in placeholders if _is_bigint(text)]
            if numbers:
                value = case((f"{value} IN ({', '.join(numbers)})", "NULL"), otherwise=value)
            return value if whole else f"CAST({value} AS STRING)"
        if tidy and cell.kind == "string":
            value = case((self._spells_null(cell), "NULL"), otherwise=cell.sql)
        else:
            value = self._text_id(cell)
        return case((among(f"lower({value})", placeholders), "NULL"), otherwise=value)

    def required_id(self, ours: str, remedy: Text, *, whole: bool, tidy: bool = False) -> str:
        """The id in one of our columns. A row without it is invalid."""
        value = self.id(self.ours(ours), whole=whole, tidy=tidy)
        self.invalid(self.ours(ours), f"{value} IS NULL", remedy)
        return value

    def _whole_id(self, cell: Cell) -> str:
        if cell.kind not in _EXACT_BELOW:
            return f"CAST({cell.sql} AS BIGINT)"
        value = case((f"NOT isnan({cell.sql})", f"TRY_CAST({cell.sql} AS BIGINT)"))
        exact = f"abs({cell.sql}) < {_EXACT_BELOW[cell.kind]}D AND {cell.sql} = {value}"
        self.fatal(
            cell,
            f"NOT isnan({cell.sql}) AND NOT ({exact})",
            "holds ids as floating-point numbers that are rounded or not whole. Export them as integers or text",
        )
        return value

    def _text_id(self, cell: Cell) -> str:
        if cell.kind.startswith("decimal"):
            whole = f"TRY_CAST({cell.sql} AS DECIMAL(38, 0))"
            return case((f"{cell.sql} = {whole}", f"CAST({whole} AS STRING)"), otherwise=f"CAST({cell.sql} AS STRING)")
        if cell.kind == "binary":
            return self.steps.let(_binary_id(cell.sql))
        if cell.kind != "string":
            raise unsupported(cell, "an id")
        untidy = self.steps.let(f"{_has_odd_signs(cell)} OR {self._spells_null(cell)}")
        return case((untidy, self._mended_id(cell, untidy)), otherwise=cell.sql)

    def is_untidy(self, cell: Cell) -> str:
        """SQL that is false only where a text id is a null, or can be used as it stands: not padded, or a float."""
        return case((_has_odd_signs(cell), f"NOT {self._spells_null(cell)}"), otherwise="FALSE")

    def _spells_null(self, cell: Cell) -> str:
        nulls = self.table.nulls(NULLS)
        return f"(octet_length({cell.sql}) <= {max(map(len, nulls))} AND {among(f'lower({cell.sql})', nulls)})"

    def _mended_id(self, cell: Cell, untidy: str) -> str:
        text = self.text(cell, only_if=untidy)
        # Null marks a damaged id.
        value = self.steps.let(
            case(
                (matches(text, f"^[{_WORD}]+$"), text),
                (matches(text, _UUID), f"lower({text})"),
                (matches(text, _EXACT_FLOAT), _exact(f"TRY_CAST({text} AS DOUBLE)")),
                (matches(text, r"^-?\d{16,}[.,]0$"), _exact(f"TRY_CAST({replaced(text, '..$')} AS DOUBLE)")),
                (matches(text, r"^-?\d+(\.0+|,00?)$"), replaced(text, "[.,]0+$")),
                (matches(text, f"{_ROUNDED}|{_GROUPED}"), "NULL"),
                otherwise=text,
            )
        )
        self.fatal_if_undecoded(cell, text)
        self.fatal(
            cell,
            f"{value} IS NULL AND {text} IS NOT NULL",
            "holds ids that were rounded or formatted as numbers, like 1.23E+17 or 1,234. Export them again as text",
        )
        return value

    def fatal_if_undecoded(self, cell: Cell, text: str) -> None:
        if cell.kind == "string":
            cause = Message(
                f"holds bytes that are not {self.table.source.encoding or 'UTF-8'}. Save the file as UTF-8, ",
                "or name its encoding, such as ",
                Setting(self.table.role, "encoding", "cp1252"),
            )
            self.fatal(cell, f"instr({text}, {lit(chr(0xFFFD))}) > 0", cause)


def _has_odd_signs(cell: Cell) -> str:
    """After an AND, Sail would try the second pattern on every row."""
    return case((matches(cell.sql, f"[^{_LOWER_CASE_ID}]"), matches(cell.sql, f"[^{_WORD}]")), otherwise="FALSE")


def _shown(cell: Cell) -> str:
    return f"hex({cell.sql})" if cell.kind == "binary" else f"CAST({cell.sql} AS STRING)"


def _twins(sample: Iterable[str]) -> list[tuple[str, str]]:
    """Pairs of an odd Unicode spelling of a label and its usual one.

    An accent may be stored as a character of its own, and a label may be typed full-width in some rows and plainly in
    others. Spark cannot normalise Unicode, so only the spellings that the sample shows are mended.
    """
    seen = sorted({value.strip(SPACES) for value in sample})
    known, pairs = set(map(label_key, seen)), []
    for value in seen:
        plain = label_key(unicodedata.normalize("NFKC", value))
        pairs.append((value, plain if plain in known else label_key(unicodedata.normalize("NFC", value))))
    return [(value, usual) for value, usual in pairs if usual != label_key(value)][:50]


def _is_bigint(text: str) -> bool:
    return bool(re.fullmatch("0|-?[1-9][0-9]{0,18}", text)) and -(2**63) <= int(text) < 2**63


def _exact(number: str) -> str:
    whole = f"TRY_CAST({number} AS BIGINT)"
    return case((f"abs({number}) < {2**53}D AND {number} = {whole}", f"CAST({whole} AS STRING)"))


def _binary_id(value: str) -> str:
    """Printable bytes are text, sixteen others are a UUID, and the rest are written in hexadecimal."""
    in_hex = f"lower(hex({value}))"
    return case(
        (f"{in_hex} = ''", "NULL"),
        (matches(in_hex, "^([2-7][0-9a-f])+$"), f"CAST({value} AS STRING)"),
        otherwise=replaced(in_hex, "^(.{8})(.{4})(.{4})(.{4})(.{12})$", "$1-$2-$3-$4-$5"),
    )


def number(reader: CellReader, cell: Cell, *, strict: bool = True) -> str:
    """The cell as a finite double; null when empty or unreadable. When `strict`, an unreadable one is invalid."""
    if cell.kind in ("integer", "boolean", "null") or cell.kind.startswith("decimal"):
        return f"CAST({cell.sql} AS DOUBLE)"
    if cell.kind in ("double", "float"):
        value = f"CAST({cell.sql} AS DOUBLE)"
        unreadable = f"NOT isnan({value}) AND abs({value}) > {_LARGEST}"
    elif cell.kind == "string":
        text = reader.text(cell)
        value = _parsed(reader, cell, text)
        unreadable = f"{text} IS NOT NULL AND NOT coalesce(abs({value}) <= {_LARGEST}, FALSE)"
    else:
        raise unsupported(cell, "a number")
    if strict:
        comma = Setting(reader.table.role, "decimal", ",")
        remedy = "Give finite numbers without units. For a decimal comma set " + comma
        reader.invalid(cell, unreadable, remedy + ", and list other spellings of null in null_values.")
    return case((f"abs({value}) <= {_LARGEST}", value))


def _parsed(reader: CellReader, cell: Cell, text: str) -> str:
    mark = reader.table.source.decimal or _decimal_mark(reader.part.sample(cell))
    if mark is None:
        unclear = f"{_EITHER}|{_spelling(',')}" if reader.part.delimiter == ";" else _spelling(",")
        signs = "[.,]" if reader.part.delimiter == ";" else ","
        reader.fatal(
            cell,
            f"{matches(text, signs)} AND {matches(text, unclear)}",
            "holds numbers like 1,234 or 1.234, whose decimal mark cannot be told. Set "
            + Setting(reader.table.role, "decimal", ".", alternative=","),
        )
    plain = replaced(text, r"[^-+0-9eE,]" if mark == "," else r"[^-+0-9eE.]")
    return reader.steps.let(
        case(
            (matches(text, _spelling(mark or ".")), f"TRY_CAST(translate({plain}, ',', '.') AS DOUBLE)"),
            (f"lower({text}) = 'true'", "1D"),
            (f"lower({text}) = 'false'", "0D"),
        )
    )


def _spelling(mark: str) -> str:
    """A number with this decimal mark, and perhaps with separators between thousands."""
    other = "," if mark == "." else "."
    whole = rf"(\d+|[1-9]\d{{0,2}}([{other}' {chr(0xA0)}{chr(0x202F)}]\d{{3}})+)"
    return rf"^[-+]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


def _decimal_mark(sample: list[str]) -> str | None:
    """The mark of the values that can be read in only one way, if there are such values and they agree."""
    point, comma = ({value for value in sample if re.match(_spelling(mark), value)} for mark in ".,")
    return "." if point > comma else "," if comma > point else None
