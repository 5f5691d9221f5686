"""The kinds of value that users write, with their bounds."""

from typing import Annotated

from msgspec import Meta

from rapnet import limits

Keyword = Annotated[str, Meta(extra={"keyword": True})]  # letter case does not matter
Weight = Annotated[float, Meta(ge=0, le=limits.LARGEST, extra={"percent": True})]
Probability = Annotated[float, Meta(ge=0, le=1, extra={"percent": True})]
Seconds = Annotated[float, Meta(ge=1e-3, le=1e6)]
Milliseconds = Annotated[float, Meta(ge=0, le=1e9)]
Ordinal = Annotated[int, Meta(ge=1, le=10**9)]
Count = Annotated[int, Meta(ge=0, le=10**9)]
