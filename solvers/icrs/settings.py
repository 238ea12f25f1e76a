"""The settings of the stochastic methods."""

from dataclasses import KW_ONLY, dataclass, field

from ...formulations.collocation import Collocation
from ...timeseries.errors import ModelError, positive, whole
from .paper import Rules


@dataclass(frozen=True)
class ICRS:
    """Integrated controlled random search for dynamic systems, with steps that adapt.

    Each control is linear between knots, which move unless `moving_grid` is false; the grid
    grows to `points` of them. The search ends after `evaluations` simulations to the relative
    `tolerance`, or after `time_limit` seconds. The same `seed` gives the same result.
    """

    seed: int | None = None
    _: KW_ONLY
    points: int = 17
    moving_grid: bool = True
    evaluations: int | None = None
    tolerance: float = 1e-6
    time_limit: float | None = None
    rules: Rules | None = None

    def __post_init__(self) -> None:
        _check_shared(self.seed, self.evaluations, self.time_limit)
        whole(self.points, "The number of points", least=2)
        positive(self.tolerance, "The tolerance")

    @classmethod
    def paper(
        cls,
        points: int,
        moving_grid: bool = True,
        seed: int | None = None,
        *,
        k1: float = 1 / 3,
        k2: float = 1 / 2,
        ne: float = 4,
        beta: float = 0.95,
        evaluations: int | None = None,
        tolerance: float = 1e-6,
        time_limit: float | None = None,
    ) -> "ICRS":
        """The method as Banga, Irizarry-Rivera and Seider (1998) published it.

        A step's deviation is `k1` times the distance to the nearer bound, and shrinks by `k2`
        after `ne` failures per decision. A knot moves at most `beta` times halfway to the next.
        """
        rules = Rules(*map(positive, (k1, k2, ne, beta), Rules._fields))
        if k2 >= 1 or beta > 1:
            raise ModelError(f"k2 is {k2} and beta is {beta}. Give k2 < 1 and beta <= 1.")
        return cls(
            seed,
            points=points,
            moving_grid=moving_grid,
            evaluations=evaluations,
            tolerance=tolerance,
            time_limit=time_limit,
            rules=rules,
        )


@dataclass(frozen=True)
class Hybrid:
    """A broad search by ICRS/DS, then `collocation` from up to `starts` of its best points.

    The search makes `evaluations` simulations. `time_limit` covers both parts.
    """

    seed: int | None = None
    _: KW_ONLY
    evaluations: int | None = None
    starts: int = 3
    collocation: Collocation = field(default_factory=Collocation)
    time_limit: float | None = None

    def __post_init__(self) -> None:
        _check_shared(self.seed, self.evaluations, self.time_limit)
        whole(self.starts, "The number of starts")
        if not isinstance(self.collocation, Collocation):
            raise ModelError(f"collocation is {self.collocation!r}. Give an ocp.Collocation(...).")


def _check_shared(seed: int | None, evaluations: int | None, time_limit: float | None) -> None:
    if seed is not None:
        whole(seed, "The seed", least=0)
    if evaluations is not None:
        whole(evaluations, "The number of evaluations")
    if time_limit is not None:
        positive(time_limit, "The time limit")
