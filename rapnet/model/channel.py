"""From what a UE measures to its efficiency, in bit/s/Hz. docs/channels.md gives the sources."""

import math
from bisect import bisect_left
from typing import Literal

CqiTable = Literal["64qam", "256qam"]

HIGHEST_CQI = 15

# CQI 0 to 15, from 3GPP TS 38.214 tables 5.2.2.1-2 and 5.2.2.1-3.
_EFFICIENCIES: dict[CqiTable, tuple[float, ...]] = {
    "64qam": (
        0.0, 0.1523, 0.2344, 0.3770, 0.6016, 0.8770, 1.1758, 1.4766,
        1.9141, 2.4063, 2.7305, 3.3223, 3.9023, 4.5234, 5.1152, 5.5547,
    ),
    "256qam": (
        0.0, 0.1523, 0.3770, 0.8770, 1.4766, 1.9141, 2.4063, 2.7305,
        3.3223, 3.9023, 4.5234, 5.1152, 5.5547, 6.2266, 6.9141, 7.4063,
    ),
}  # fmt: skip

_BIT_ERROR_RATE = 5e-5  # the default of ns-3's LteAmc
_SHANNON_GAP = -math.log(5 * _BIT_ERROR_RATE) / 1.5


def efficiency_of_cqi(cqi: float, table: CqiTable = "64qam") -> float:
    """A fractional CQI is an average of reports, and lies between its neighbours."""
    below, above = (_EFFICIENCIES[table][index] for index in (math.floor(cqi), math.ceil(cqi)))
    return below + (cqi % 1) * (above - below)


def cqi_of_sinr(sinr: float, table: CqiTable = "64qam") -> int:
    """The CQI for a linear SINR, as the PiroEW2010 model in ns-3's lte-amc.cc chooses it."""
    reachable = math.log2(1 + sinr / _SHANNON_GAP)
    # ns-3 compares with efficiencies of two decimals.
    return bisect_left(_EFFICIENCIES[table][1:], reachable, key=lambda step: round(step, 2))
