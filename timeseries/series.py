"""One quantity over time."""

import math
from dataclasses import dataclass

from scipy.interpolate import PPoly

from . import archive


@archive.saved
@dataclass(frozen=True)
class Series:
    """One quantity over time, with what a table or a plot says about it."""

    role: str
    curve: PPoly
    units: str = ""
    doc: str = ""
    bounds: tuple[float, float] = (-math.inf, math.inf)
