"""The settings of a stochastic search."""

from dataclasses import KW_ONLY, dataclass

from ...timeseries.errors import optional, positive, whole
from .compiled.paper import Rules


@dataclass(frozen=True)
class SearchSettings:
    """The settings of one search, which `ICRS` describes."""

    seed: int | None = None
    _: KW_ONLY
    points: int = 17
    moving_grid: bool = True
    evaluations: int | None = None
    tolerance: float = 1e-6
    time_limit: float | None = None
    rules: Rules | None = None

    def __post_init__(self) -> None:
        optional(whole, self.seed, "The seed", least=0)
        optional(whole, self.evaluations, "The number of evaluations")
        optional(positive, self.time_limit, "The time limit")
        whole(self.points, "The number of points", least=2)
        positive(self.tolerance, "The tolerance")
