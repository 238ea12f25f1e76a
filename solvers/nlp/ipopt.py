"""IPOPT, in process, from the casadi wheel."""

import ctypes
import math
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...timeseries.errors import ModelError
from ..progress import time_left
from ..threads import diverted
from .assembly import Nlp

# For every use of IPOPT. Left alone, it obeys any ipopt.opt in the working folder, and lets MUMPS
# order large matrices with METIS, whose licence is narrow.
DEFAULTS = {"option_file_name": "", "mumps_pivot_order": 0}
_QUIET = {"print_level": 0, "sb": "yes"}

# For a program that is scaled already and is banded, so that MUMPS need not prepare it at length.
SCALED = {"mumps_permuting_scaling": 0, "mumps_scaling": 0, "mumps_mem_percent": 100}
# From a good guess, the barrier must not push the iterate to the middle, or to a worse optimum.
NEAR = {"mu_init": 1e-4, "bound_push": 1e-4, "bound_frac": 1e-4}

_STATUSES = {
    "Solve_Succeeded": "optimal",
    "Feasible_Point_Found": "optimal",
    "Solved_To_Acceptable_Level": "acceptable",
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "unbounded",
    "Maximum_Iterations_Exceeded": "iteration_limit",
    "Maximum_CpuTime_Exceeded": "time_limit",
    "Maximum_WallTime_Exceeded": "time_limit",
    "Invalid_Number_Detected": "invalid_number",
}


@dataclass(frozen=True)
class Result:
    """IPOPT's last iterate in the user's units, for the Lagrangian f + multipliers · rows."""

    status: str
    message: str
    iterations: int
    evaluations: int
    decisions: np.ndarray
    rows: np.ndarray
    row_multipliers: np.ndarray
    bound_multipliers: np.ndarray
    # The derivative of the Lagrangian by each quantity.
    gradient: np.ndarray
    # If equalities were left out as implied, the most that the decisions can still move them.
    dependence: float = 0.0

    @property
    def converged(self) -> bool:
        """Whether this is a local optimum."""
        return self.status in ("optimal", "acceptable")


def run_ipopt(
    nlp: Nlp, options: Mapping[str, Any], functions: Mapping[str, ca.Function] | None = None
) -> Result:
    """Solve from the program's own start, until the deadline if there is one.

    `options` are IPOPT's, and `functions` the program's, if they are at hand.
    """
    functions = functions or nlp.functions()
    return run_prepared(prepare(functions, until_deadline(options)), nlp, options)


def until_deadline(options: Mapping[str, Any]) -> Mapping[str, Any]:
    """The options, with no more time than is left."""
    if (left := time_left()) == math.inf:
        return options
    return {
        **options,
        "max_wall_time": min(max(left, 1e-6), options.get("max_wall_time", math.inf)),
    }


def run_prepared(
    solver: ca.Function,
    nlp: Nlp,
    options: Mapping[str, Any],
    multipliers: np.ndarray | None = None,
) -> Result:
    """Solve with the program's present offsets, bounds and start.

    `solver` comes from `prepare`. `multipliers`, scaled, of the bounds and then of the rows, are
    read under the option `warm_start_init_point`.
    """
    variables, row_scale = nlp.variables, nlp.constraints.scale
    start, scale = variables.start, variables.scale
    (lbx, ubx), (lbg, ubg) = variables.scaled_bounds, nlp.constraints.scaled_bounds[:, 1:]
    warm = {}
    if multipliers is not None:
        warm = {"lam_x0": multipliers[: len(start)], "lam_g0": multipliers[len(start) :]}
    # CasADi's warnings repeat what the status says.
    with diverted("stderr"):
        found = solver(x0=start / scale, p=nlp.offsets, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg, **warm)
    found = {key: value.full().ravel() for key, value in found.items()}
    stats = solver.stats()
    message = stats["return_status"]
    if message in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
        raise KeyboardInterrupt  # how CasADi reports Ctrl-C
    if message == "Invalid_Option":
        raise ModelError(f"IPOPT refuses the options {dict(options)}. See its manual for values.")
    return Result(
        status=_STATUSES.get(message, "failed"),
        message=message.replace("_", " ").lower(),
        iterations=max(stats["iter_count"], 0),
        evaluations=max(stats.get("n_call_nlp_f", 0), 1),
        decisions=np.clip(found["x"] * scale, variables.lower, variables.upper),
        rows=np.append(found["f"], found["g"]) * row_scale,
        row_multipliers=np.append(1.0, found["lam_g"]) * row_scale[0] / row_scale,
        bound_multipliers=found["lam_x"] * row_scale[0] / scale,
        gradient=-found["lam_p"] * row_scale[0],
    )


def scale_multipliers(nlp: Nlp, of_rows: np.ndarray, of_bounds: np.ndarray) -> np.ndarray:
    """Multipliers as a `Result` holds them, in the form that `run_prepared` takes."""
    scaled = np.append(of_bounds * nlp.variables.scale, (of_rows * nlp.constraints.scale)[1:])
    return scaled / nlp.constraints.scale[0]


def prepare(
    functions: Mapping[str, ca.Function], options: Mapping[str, Any], gradient: bool = True
) -> ca.Function:
    """IPOPT set up for `Nlp.functions()`. Without `gradient`, results hold none."""
    if lacks_hsl(options):
        raise ModelError(
            f"The linear solver {options['linear_solver']} is not installed. "
            "Leave the option out, or give the HSL library's path as the option hsllib."
        )
    settings = {
        "ipopt": DEFAULTS | _QUIET | dict(options),
        "calc_lam_p": gradient,
        "no_nlp_grad": not gradient,
        "print_time": False,
        "show_eval_warnings": False,
        "error_on_fail": False,
    }
    derivatives = dict(functions)
    problem = derivatives.pop("nlp")
    try:
        with diverted("stdout"):
            return ca.nlpsol("ipopt", "ipopt", problem, settings | derivatives)
    except RuntimeError as error:
        if "option" not in str(error).lower():
            raise
        cause = re.sub(r"^.*\.cpp:\d+: ", "", str(error).splitlines()[-1]).rstrip(".")
        raise ModelError(f"{cause}. Correct the options; IPOPT's manual lists them.") from None


def lacks_hsl(options: Mapping[str, Any]) -> bool:
    """Whether the options ask for one of the newer HSL solvers, and it cannot be loaded.

    IPOPT must not find that out itself: it crashes as it clears away an MA97 it never loaded.
    """
    name = str(options.get("linear_solver")).lower()
    if name not in ("ma77", "ma86", "ma97"):
        return False
    ending = {"win32": "dll", "darwin": "dylib"}.get(sys.platform, "so")
    try:
        library = ctypes.CDLL(options.get("hsllib", f"libhsl.{ending}"))
    except OSError:
        return True
    return not hasattr(library, f"{name}_default_control_d")
