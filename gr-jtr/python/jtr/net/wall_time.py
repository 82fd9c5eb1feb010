"""The host's clock beside a node's, by which a log can later be aligned with a GNSS or motion-capture track."""

import math
from collections.abc import Iterable
from dataclasses import replace

from jtr.log.stamp import Stamp


def with_wall_time(stamps: Iterable[Stamp], now_s: float, clock_s: float = math.nan) -> list[Stamp]:
    """Give a wall time to the stamps that have none.

    Args:
        now_s: Unix time on the host.
        clock_s: what the stamps' own clock reads now, if that is known. Each stamp is then dated back by its age.
    """

    def wall_time_s(stamp: Stamp) -> float:
        age_s = clock_s - float(stamp.time)
        return now_s - age_s if age_s > 0 else now_s

    return [replace(each, wall_time_s=wall_time_s(each)) if math.isnan(each.wall_time_s) else each for each in stamps]
