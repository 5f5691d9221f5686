"""The kinds of value that users write, with their bounds."""

from typing import Annotated

from msgspec import Meta

from rapnet import limits
from rapnet.model.channel import HIGHEST_CQI

Keyword = Annotated[str, Meta(extra={"keyword": True})]  # letter case does not matter
Weight = Annotated[float, Meta(ge=0, le=limits.LARGEST, extra={"percent": True})]
# The least value above 0 is that of `Positive`, since both are divided by.
Efficiency = Annotated[float, Meta(ge=0, le=limits.LARGEST, extra={"divisor": True})]
Capacity = Annotated[float, Meta(ge=0, le=limits.LARGEST, extra={"divisor": True, "unit": True})]
Cqi = Annotated[float, Meta(ge=0, le=HIGHEST_CQI)]
Probability = Annotated[float, Meta(ge=0, le=1, extra={"percent": True})]
Seconds = Annotated[float, Meta(ge=1e-3, le=1e6)]
Milliseconds = Annotated[float, Meta(ge=0, le=1e9)]
Ordinal = Annotated[int, Meta(ge=1, le=10**9)]
Count = Annotated[int, Meta(ge=0, le=10**9)]
