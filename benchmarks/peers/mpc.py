"""MPC beside do-mpc: the same equations, Radau points and tolerance, in the same closed loop.

The answer is the closed-loop cost. do-mpc stores nothing that it need not, and IPOPT gets its
last multipliers and a small barrier, which is its fastest on these problems.
"""

import time
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from contest import Contest

import pyomo_ocp as ocp
from pyomo_ocp.case_studies import reactors, vgf
from pyomo_ocp.controllers.loop.costs import problem_cost
from pyomo_ocp.formulations.problem import read
from pyomo_ocp.solvers.problem.ocp import ContinuousOcp, bodies
from pyomo_ocp.solvers.problem.reading import translate

IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-7}
WARM = {"warm_start_init_point": "yes", "mu_init": 1e-6}
WARM |= {f"warm_start_{name}_push": 1e-8 for name in ("bound", "mult_bound", "slack_bound")}
FURNACE_STEPS = 40
warnings.filterwarnings("ignore", r"\s*casadi: a numpy function")  # do-mpc calls some


class DoMpc:
    """do-mpc as a controller. It gets the equations as CasADi expressions, ready made."""

    def __init__(self, continuous: ContinuousOcp, dt: float, points: int, options: Mapping) -> None:
        do_mpc, self.dt, self.continuous = _do_mpc(), dt, continuous
        self.dynamics = dynamics = continuous.dynamics
        model = do_mpc.model.Model("continuous", "SX")
        x = model.set_variable("_x", "x", (len(dynamics.states), 1))
        u = model.set_variable("_u", "u", (len(dynamics.controls), 1))
        model.set_variable("_tvp", "now")
        model.set_rhs("x", self.at(dynamics.ode, x, u))
        model.setup()
        self.model, self.mpc = model, do_mpc.controller.MPC(model)
        settings = self.mpc.settings
        settings.n_horizon, settings.t_step, settings.collocation_deg = 20, dt, points
        settings.use_terminal_bounds, settings.store_lagr_multiplier = True, False
        settings.store_solver_stats = []
        settings.nlpsol_opts = {"print_time": False, "ipopt": {**IPOPT, **options}}
        for kind, name, group in (("_x", "x", dynamics.states), ("_u", "u", dynamics.controls)):
            lower, upper = np.transpose([variable.bounds for variable in group])
            self.mpc.bounds["lower", kind, name] = lower
            self.mpc.bounds["upper", kind, name] = upper
            self.mpc.scaling[kind, name] = np.array([_size(variable) for variable in group])
        self.clock = self.mpc.get_tvp_template()
        self.mpc.set_tvp_fun(lambda t: self.clock)

    def at(self, expression: ca.SX, x: ca.SX, u: ca.SX, signal: Any = 0) -> ca.SX:
        """One of the problem's expressions, at these states and controls."""
        dynamics, point = self.dynamics, ca.SX.zeros(self.dynamics.t + 1)
        point[dynamics.x], point[dynamics.u] = x, u
        if dynamics.signals:
            point[dynamics.w] = signal
        return ca.substitute(expression, dynamics.point, point)

    def start(self) -> "DoMpc":
        """Guess that all stays as it is."""
        self.mpc.x0 = np.array([state.value for state in self.dynamics.states])
        self.mpc.u0 = np.array([control.in_force for control in self.dynamics.controls])
        self.mpc.set_initial_guess()
        return self

    def step(self, t: float, values: Mapping) -> dict[str, float]:
        """The inputs, as from any controller."""
        self.clock.master[0] = t
        found = self.mpc.make_step(np.array([values[x.name] for x in self.dynamics.states]))
        assert self.mpc.solver_stats["success"]
        return dict(zip(self.continuous.control_index, found.ravel().tolist(), strict=True))


def _do_mpc() -> Any:
    with warnings.catch_warnings(action="ignore"):
        import do_mpc
    return do_mpc


def _size(variable: Any) -> float:
    widest = np.abs(np.nan_to_num(variable.bounds, posinf=0, neginf=0)).max()
    return variable.nominal or (abs(variable.value) if variable.role == "state" else widest)


def their_reactor(continuous: ContinuousOcp) -> DoMpc:
    """The same cost at each sample's end, and do-mpc's own price on moves."""
    peer = DoMpc(continuous, continuous.horizon.guess / reactors.HORIZON, 3, WARM)
    cost = peer.at(ca.sum1(bodies(continuous.costs)), peer.model.x["x"], 0)
    peer.mpc.set_objective(mterm=cost, lterm=cost)
    sizes = np.array([_size(control) for control in continuous.dynamics.controls])
    peer.mpc.set_rterm(u=sizes**2 * [move.weight for move in continuous.penalties])  # scaled moves
    peer.mpc.setup()
    return peer.start()


def their_furnace(continuous: ContinuousOcp) -> DoMpc:
    """do-mpc has neither integral costs nor rate limits, so they are added to its program."""
    peer = DoMpc(continuous, vgf.SAMPLE, 4, WARM | {"mu_init": 1e-4})
    mpc, roots = peer.mpc, ca.collocation_points(4, "radau")
    mpc.settings.cons_check_colloc_points = False
    mpc.set_objective(mterm=ca.SX(0), lterm=ca.SX(0))
    mpc.set_rterm(u=0)
    mpc.prepare_nlp()
    values, before, now = mpc.opt_x_unscaled, mpc.opt_p["_u_prev"], mpc.opt_p["_tvp", 0]
    most = np.array([rate.bounds[1] for rate in continuous.rate_limits]) * peer.dt
    weights, cost = ca.collocation_coeff(roots)[2].full().ravel(), ca.sum1(bodies(continuous.costs))
    for k in range(20):
        u = values["_u", k, 0]
        for j, (root, weight) in enumerate(zip(roots, weights, strict=True)):
            aim = ca.fmin(0.02 + 0.36 / vgf.DURATION * (now + (k + root) * peer.dt), 0.38)
            mpc.nlp_obj += (
                1e-6 * peer.dt * weight * peer.at(cost, values["_x", k + 1, 0, j], u, aim)
            )
        mpc.nlp_cons.append(u - before)
        mpc.nlp_cons_lb.append(-most)
        mpc.nlp_cons_ub.append(most)
        before = u
    mpc.create_nlp()
    peer.start()
    # Its first guess is our first plan, so that both settle on the same local optimum.
    ours = vgf.controller(vgf.problem())
    ours.step(0, {state.name: state.value for state in peer.dynamics.states})
    plan = ours.steps[0].predicted
    for k in range(20):
        for j, root in enumerate([*roots, 1]):
            state = [
                plan.sample(x.name, (k + root) * peer.dt) / _size(x) for x in peer.dynamics.states
            ]
            mpc.opt_x_num["_x", k + 1, 0, j] = state
        mpc.opt_x_num["_u", k, 0] = [
            plan.sample(u.name, k * peer.dt) / _size(u) for u in peer.dynamics.controls
        ]
    return peer


def loop(make: Any, way: Any) -> tuple[float, float]:
    """The median step and the cost, by do-mpc or by one of our methods."""
    problem, furnace = make(), make is vgf.problem
    if way == "do-mpc":
        controller = (their_furnace if furnace else their_reactor)(translate(read(problem)))
    else:
        controller = vgf.controller(problem) if furnace else reactors.controller(problem, way)
    duration = controller.dt * (FURNACE_STEPS if furnace else reactors.STEPS)
    run = ocp.closed_loop(problem.process, controller, duration)
    cost = (
        run.sample("interface", duration) if furnace else problem_cost(problem, controller.dt, run)
    )
    return float(np.median(run.steps["seconds"])), cost


def first_move(make: Any, way: Any) -> tuple[float, float]:
    """From the model to the first input. Ours includes writing the model; do-mpc's does not."""
    continuous = translate(read(make()))
    state, began = {x.name: x.value for x in continuous.dynamics.states}, time.perf_counter()
    controller = their_reactor(continuous) if way == "do-mpc" else reactors.controller(make())
    inputs = controller.step(0, state)
    return time.perf_counter() - began, next(iter(inputs.values()))


def contests() -> Iterator[Contest]:
    """Converged and real-time steps, and the time to the first move."""
    both = {"Seborg": reactors.exothermic, "van de Vusse": reactors.van_de_vusse}
    for work, function, method, target, within in [
        ("Converged MPC step", loop, None, 4, 1e-3),
        ("`RealTime` step", loop, ocp.RealTime(), 15, 1e-2),
        ("Model to first move", first_move, None, 1, 1e-3),
    ]:
        for name, make in both.items():
            ours, theirs = (partial(function, make, way) for way in (method, "do-mpc"))
            yield Contest(f"{work}, {name}", "do-mpc", ours, theirs, target, within)
    ours, theirs = (partial(loop, vgf.problem, way) for way in (None, "do-mpc"))
    yield Contest("Converged MPC step, `vgf`", "do-mpc", ours, theirs, 2, 1e-3, 3, warm=False)
