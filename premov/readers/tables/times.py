"""Times as tables hold them: ticks of some unit, Unix time, or dates and times of day."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

TICKS_PER_S = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
UNIX_S = (9e8, 4e9)  # the years 1998 to 2096


def is_unix_time(time_s: float) -> bool:
    return bool(UNIX_S[0] < time_s < UNIX_S[1])


def parse_times(texts: Iterable[str]) -> pd.Series:
    """ISO dates and times as UTC, and NaT where unreadable. A bare time is on 1 January 1970."""
    import pandas as pd

    dated = [re.sub(r"^(?=\d+:)", "1970-01-01 ", text).replace(",", ".") for text in texts]
    return pd.to_datetime(pd.Series(dated), format="ISO8601", utc=True, errors="coerce")
