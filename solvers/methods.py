"""The methods: their settings, what each can do, and the solver that does it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from ..formulations.collocation import Direct, MeshSettings
from ..timeseries.errors import ModelError, positive, whole
from .collocation.collocate import Collocator
from .collocation.lengths import solve_lengths
from .icrs.compiled.paper import Rules
from .icrs.hybrid import solve_hybrid
from .icrs.planner import SearchPlanner
from .icrs.settings import SearchSettings
from .icrs.solve import solve_search
from .integer.scheduler import solve_integer
from .problem.chain import Chain, as_chain
from .problem.method import Can, Method
from .problem.ocp import ContinuousOcp
from .problem.planning import Planner, Receding, StepParameters
from .problem.solution import Solution
from .sqp.integers import IntegerPlanner
from .sqp.planner import GradientPlanner

_BY_GRADIENT = Can.WARM_START | Can.EQUALITIES | Can.UNBOUNDED | Can.GRID
_BY_GRADIENT |= Can.MPC_POINTS | Can.MPC_DELAYED_STATES
_RECIPES = Can.PHASES | Can.POINTS | Can.INTEGERS


class _ByIpopt(Direct):
    can = Can.SOLVE | Can.PHASES | Can.POINTS | _BY_GRADIENT
    can |= Can.DELAYED_STATES | Can.FREE_LENGTHS | Can.CYCLIC_DELAYS
    can |= Can.INTEGERS | Can.MPC_INTEGERS

    def solve(self, problem: ContinuousOcp | Chain, began: float) -> Solution:
        def at_one_length(each: ContinuousOcp | Chain) -> Solution:
            if any(phase.integers for phase in as_chain(each).phases):
                return solve_integer(each, self, began)
            return Collocator(each, self, began).solve()

        return solve_lengths(problem, at_one_length, began)

    def planner(self, receding: Receding, first: StepParameters) -> Planner:
        kind = IntegerPlanner if receding.problem.integers else GradientPlanner
        return kind(receding, first, self)


@dataclass(frozen=True)
class Collocation(_ByIpopt, Method):
    """Orthogonal collocation on finite elements, solved by IPOPT with `options`.

    Args:
        elements: The number of equal elements of a fixed mesh. By default the mesh is refined
            until the objective is within `tolerance` and the check passes.
        points: The collocation points of each element.
        scheme: "radau" or "legendre".
        controls: "constant", "linear" or "collocation". The default is "linear" where refinement
            chooses the control intervals, and "constant" where they are given.
        tolerance: Of the objective, relative.
        options: IPOPT's.
        time_limit: The seconds within which the best solution so far is returned.
        starts: How many starts to try on the coarsest mesh; the best is refined. By default up to
            five, and one for a given guess, a fixed mesh, or a convex linear-quadratic problem.
            MPC always takes one.

    Raises:
        ModelError: A setting is out of its range.
    """

    elements: int | None = None
    points: int = 3
    scheme: str = "radau"
    controls: str | None = None
    tolerance: float = 1e-4
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    time_limit: float | None = None
    starts: int | None = None


@dataclass(frozen=True)
class Euler(_ByIpopt, Method):
    """Explicit Euler steps with constant controls, solved by IPOPT. Settings as in `Collocation`.

    It serves controllers that are specified this way. An integral takes each step's start.
    """

    elements: int | None = None
    _: KW_ONLY
    tolerance: float = 2e-3
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    time_limit: float | None = None
    points, scheme, controls = 1, "euler", "constant"
    _SCHEMES = ("euler",)


@dataclass(frozen=True)
class RealTime(MeshSettings, Method):
    """For MPC: one Gauss-Newton step a sample, on the mesh that `Collocation` would have.

    A step that leaves an equation or a limit off by more than the share `residual` of its size,
    or whose cost is not as its model said, is solved in full. `options` are IPOPT's, for that.
    """

    elements: int | None = None
    points: int = 3
    scheme: str = "radau"
    controls: str | None = None
    _: KW_ONLY
    residual: float = 1e-3
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    time_limit: float | None = None
    can = _BY_GRADIENT

    def __post_init__(self) -> None:
        super().__post_init__()
        positive(self.residual, "The residual")

    def planner(self, receding: Receding, first: StepParameters) -> Planner:
        return GradientPlanner(receding, first, self, self.residual)


@dataclass(frozen=True)
class ICRS(SearchSettings, Method):
    """Integrated controlled random search for dynamic systems, with steps that adapt.

    Each control is linear between knots, which move unless `moving_grid` is false; the grid
    grows to `points` of them. The search ends after `evaluations` simulations to the relative
    `tolerance`, or after `time_limit` seconds. The same `seed` gives the same result. An integer
    control with free switching times has at most `2 * points - 1` stretches in each phase.
    """

    can = Can.SOLVE | Can.WARM_START | Can.EQUALITIES | Can.SEED | _RECIPES
    can |= Can.FREE_DELAYS | Can.DELAYED_STATES | Can.FREE_LENGTHS | Can.MPC_POINTS
    title = "ICRS/DS"
    mesh_settings = MeshSettings()
    mesh_settings.points = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rules:  # it rejects every point that breaks a constraint
            can = self.can & ~(Can.EQUALITIES | Can.MPC_POINTS | _RECIPES)
            vars(self).update(can=can, title="The published ICRS/DS")

    def solve(self, problem: ContinuousOcp | Chain, began: float) -> Solution:
        return solve_search(as_chain(problem), self, began)

    def planner(self, receding: Receding, first: StepParameters) -> Planner:
        return SearchPlanner(receding, first, self)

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
        ends: dict = {"evaluations": evaluations, "tolerance": tolerance, "time_limit": time_limit}
        return cls(seed, points=points, moving_grid=moving_grid, rules=rules, **ends)


@dataclass(frozen=True)
class Hybrid(Method):
    """A broad search by ICRS/DS, then `collocation` from up to `starts` of its best points.

    The search makes `evaluations` simulations. `time_limit` covers both parts. Where collocation
    ends worse than the search, the search's own answer is returned. With integer controls,
    collocation keeps the search's sequences of values, and then looks for its own too.
    """

    seed: int | None = None
    _: KW_ONLY
    evaluations: int | None = None
    starts: int = 3
    collocation: Collocation = field(default_factory=Collocation)
    time_limit: float | None = None
    can = Can.SOLVE | Can.EQUALITIES | Can.SEED | _RECIPES | Can.DELAYED_STATES | Can.FREE_LENGTHS

    def __post_init__(self) -> None:
        self._search()  # which checks the settings that it shares
        whole(self.starts, "The number of starts")
        if not isinstance(self.collocation, Collocation):
            raise ModelError(f"collocation is {self.collocation!r}. Give an ocp.Collocation(...).")

    def solve(self, problem: ContinuousOcp | Chain, began: float) -> Solution:
        return solve_hybrid(as_chain(problem), self._search(), self.collocation, self.starts, began)

    def _search(self) -> SearchSettings:
        return SearchSettings(self.seed, evaluations=self.evaluations, time_limit=self.time_limit)
