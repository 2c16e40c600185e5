"""What all documents share."""

import datetime as dt
import io
import json
import math
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    WithJsonSchema,
)

from flywheel_spark.advice import Call, Text, worded
from flywheel_spark.window import Window, day_date

SCHEMA_VERSION: Literal[1] = 1

Number = Annotated[float | None, AfterValidator(lambda value: value if math.isfinite(value or 0) else None)]
"""Strict JSON holds no NaN and no infinity, so those become null."""

Same = TypeVar("Same", bound="Document")
CheckStatus = Literal["ok", "warn", "fail"]


def _text(value: object) -> Text:
    if not isinstance(value, Text):
        raise ValueError("Input should be a valid string")
    return value


def _worded(text: Text, info: SerializationInfo) -> str:
    return worded(text, info.context)


Advising = Annotated[Text, PlainValidator(_text), PlainSerializer(_worded), WithJsonSchema({"type": "string"})]
"""Text that may hold advice. It is dumped as a string: for a file, or for the `Call` that is the dump's context."""


class Model(BaseModel):
    """Unknown fields are ignored, since a later release may add some within one format version.

    A field has a default only if files of an earlier release lack it.
    """

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)


class Document(Model):
    schema_version: Literal[1]
    start: dt.date | None
    """The window's first day; null where it is open."""
    end: dt.date | None
    """The window's last day, included; null where it is open."""

    def to_json(self) -> bytes:
        content = io.BytesIO()
        # `json.dumps` would hold all the pieces at once, which take several times the room of the file.
        for piece in json.JSONEncoder(indent=2, allow_nan=False).iterencode(self.model_dump(mode="json")):
            content.write(piece.encode())
        content.write(b"\n")
        return content.getvalue()

    def worded_for(self: Same, call: Call | None) -> Same:
        """A copy whose advice is plain text, in the keywords of this call."""
        return self.model_validate(self.model_dump(context=call))


def heading(window: Window) -> dict[str, Any]:
    """The fields of Document, for one that covers this window."""
    start, end = (None if day is None else day_date(day) for day in (window.first, window.last))
    return {"schema_version": SCHEMA_VERSION, "start": start, "end": end}
