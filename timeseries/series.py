"""One quantity over time."""

import math
from dataclasses import dataclass

from scipy.interpolate import PPoly

from . import archive
from .bounds import Bounds


@archive.saved
@dataclass(frozen=True)
class Series:
    """One quantity over time, with what a table or a plot says about it.

    Each of the `bounds` is a number, or a curve where it was given as a signal.
    The first series of a trajectory holds the `remarks` on the whole. A stepped control
    has the `values` that it may take.
    """

    role: str
    curve: PPoly
    units: str = ""
    doc: str = ""
    bounds: Bounds = (-math.inf, math.inf)
    remarks: tuple[str, ...] = ()
    values: tuple[float, ...] | None = None
