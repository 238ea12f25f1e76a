"""The public names, which `pyomo_ocp` offers as its own."""

from .controllers.base import Step
from .controllers.feedback import PID, Law, StateFeedback
from .controllers.loop.closed_loop import closed_loop
from .controllers.loop.compare import compare_controllers
from .controllers.loop.record import LoopRun
from .controllers.mpc.controller import MPC
from .controllers.mpc.linear import LinearMPC
from .controllers.switch import Switch
from .estimators import camera
from .estimators.fitting.fit import fit
from .estimators.fitting.result import Fit
from .estimators.sindy.identify import sindy
from .estimators.state.horizon import MHE
from .estimators.state.kalman import EKF
from .estimators.state.observer import Observer
from .estimators.state.online import OnlineFit
from .estimators.state.predictor import Predictor
from .formulations.blocks import (
    FinalConstraint,
    FinalCost,
    IntegralConstraint,
    IntegralCost,
    MinimumDwell,
    MinimumTime,
    MovePenalty,
    PathConstraint,
    Periodic,
    PointConstraint,
    PointCost,
    RateLimit,
    SampleCost,
    SwitchLimit,
    Tracking,
)
from .formulations.jump import Jump
from .formulations.phases import Phases
from .formulations.problem import OptimalControl
from .models import library
from .models.lookup import Lookup
from .models.process import Process, clock
from .models.roles import Algebraic, Control, Delay, Disturbance, Free, Parameter, State, Steady
from .solvers.batch.compare import compare
from .solvers.batch.sweep import Failure, sweep
from .solvers.methods import ICRS, Collocation, Euler, Hybrid, RealTime
from .solvers.plugin.solver import register_as_ipopt
from .solvers.problem.check import Check
from .solvers.problem.diagnose import Diagnosis, diagnose
from .solvers.problem.solution import Solution
from .solvers.simulation.linear import LinearModel, linearize
from .solvers.simulation.simulate import simulate
from .solvers.simulation.steady import steady_state
from .solvers.solve import solve
from .timeseries.archive import load
from .timeseries.errors import DataError, ModelError, OcpError, OcpWarning, SolveError
from .timeseries.readings import Ramp
from .timeseries.signals import Signal
from .timeseries.tables.reading import read_table
from .timeseries.trajectory import Trajectory

__all__ = [
    "EKF",
    "ICRS",
    "MHE",
    "MPC",
    "PID",
    "Algebraic",
    "Check",
    "Collocation",
    "Control",
    "DataError",
    "Delay",
    "Diagnosis",
    "Disturbance",
    "Euler",
    "Failure",
    "FinalConstraint",
    "FinalCost",
    "Fit",
    "Free",
    "Hybrid",
    "IntegralConstraint",
    "IntegralCost",
    "Jump",
    "Law",
    "LinearMPC",
    "LinearModel",
    "Lookup",
    "LoopRun",
    "MinimumDwell",
    "MinimumTime",
    "ModelError",
    "MovePenalty",
    "Observer",
    "OcpError",
    "OcpWarning",
    "OnlineFit",
    "OptimalControl",
    "Parameter",
    "PathConstraint",
    "Periodic",
    "Phases",
    "PointConstraint",
    "PointCost",
    "Predictor",
    "Process",
    "Ramp",
    "RateLimit",
    "RealTime",
    "SampleCost",
    "Signal",
    "Solution",
    "SolveError",
    "State",
    "StateFeedback",
    "Steady",
    "Step",
    "Switch",
    "SwitchLimit",
    "Tracking",
    "Trajectory",
    "camera",
    "clock",
    "closed_loop",
    "compare",
    "compare_controllers",
    "diagnose",
    "fit",
    "library",
    "linearize",
    "load",
    "read_table",
    "register_as_ipopt",
    "simulate",
    "sindy",
    "solve",
    "steady_state",
    "sweep",
]
