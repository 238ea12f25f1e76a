"""A report on a process or a problem, which works on faulty ones too."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions

from ...formulations.phases import Phases
from ...formulations.problem import OptimalControl, read
from ...models.structure import Structure
from ...timeseries.errors import ModelError, OcpError
from ...timeseries.names import listing
from .. import threads
from ..dae.dynamics import Dynamics
from ..dae.faults import equations, explain_nan
from ..dae.points import first_point
from ..dae.translate import Translator
from ..functions import Jacobian, column, finite
from ..problem.guess import guessed_inputs, lasting, suitable_end
from ..simulation.integrator import Integrator
from ..simulation.runs import Run
from ..simulation.steady import start_steady
from .chain import Chain, as_chain
from .failures import explain_start, refuse_nan, refuse_nan_links
from .ocp import ContinuousOcp
from .reading import alternatives, translate
from .scaling import Scaler


@dataclass(repr=False)
class Diagnosis:
    """What `diagnose` found. `faults` stop a solve, and `notes` may explain a hard one.

    `underdetermined` and `overdetermined` name the variables and the equations that do not pair
    off. `toolbox` is IDAES's report on the equations of one instant, which are in `instant`.
    """

    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)
    underdetermined: list[str] = field(default_factory=list)
    overdetermined: list[str] = field(default_factory=list)
    toolbox: str = ""
    instant: Any = None

    @property
    def ok(self) -> bool:
        """Whether no fault was found."""
        return not self.faults

    def __repr__(self) -> str:
        figures = [f"{name}: {value:.4g}" for name, value in self.figures.items()]
        parts = {
            "Faults": self.faults or ["None found."],
            "Notes": self.notes,
            "Figures": figures,
            "One instant, by IDAES's DiagnosticsToolbox": self.toolbox.splitlines(),
        }
        return "\n\n".join("\n  ".join([title, *lines]) for title, lines in parts.items() if lines)


def diagnose(subject: Any) -> Diagnosis:
    """Examine a process or a problem: its structure, and its Jacobian at the initial state.

    Each of some `Phases` is examined where the guesses of those before it leave it.
    """
    if isinstance(subject, Phases):
        with threads.exclusive:
            return _diagnose_phases(subject)
    problem = subject if isinstance(subject, OptimalControl) else None
    process, report = problem.process if problem else subject, Diagnosis()
    if not hasattr(process, "_declarations"):
        raise ModelError(
            f"Expected a process or a problem, not {type(subject).__name__}. "
            "Adopt a Pyomo model with ocp.Process.from_pyomo."
        )
    with threads.exclusive:
        try:
            structure = Structure(process)
            _examine_structure(structure, report)
            _examine_numbers(Translator(structure).dynamics, report)
            if problem and report.ok:
                ocp = translate(read(problem))
                run = ocp.integrator.sketch(guessed_inputs(ocp))
                report.faults += _problem_faults(ocp, report, run)
        except OcpError as error:
            report.faults.append(str(error))
    return report


def _diagnose_phases(recipe: Phases) -> Diagnosis:
    whole, parts = Diagnosis(), {name: Diagnosis() for name in recipe.phases}
    for name, phase in recipe.phases.items():
        try:
            structure = Structure(phase.process)
            _examine_structure(structure, parts[name])
            _ = Translator(structure).dynamics.reduced
        except OcpError as error:
            parts[name].faults.append(str(error))
    if all(part.ok for part in parts.values()):
        try:
            _examine_in_turn(as_chain(alternatives(recipe)[0]), list(parts.values()))
        except OcpError as error:
            whole.faults.append(str(error))
    for name, part in parts.items():
        whole.faults += [f"In the phase '{name}': {fault}" for fault in part.faults]
        whole.notes += [f"In the phase '{name}': {note}" for note in part.notes]
        whole.figures |= {f"{name}: {what}": value for what, value in part.figures.items()}
        whole.underdetermined += [f"{name}.{each}" for each in part.underdetermined]
        whole.overdetermined += [f"{name}.{each}" for each in part.overdetermined]
    shown = next((part for part in parts.values() if not part.ok), Diagnosis())
    whole.toolbox, whole.instant = shown.toolbox, shown.instant
    return whole


def _examine_in_turn(chain: Chain, reports: Sequence[Diagnosis]) -> None:
    runs: list[Run] = []
    for k, report in enumerate(reports):
        try:
            refuse_nan_links(chain, k, runs)
            phase = chain.after(k, runs)
            _examine_numbers(phase.dynamics, report)
            if not report.ok:
                return
            run = phase.integrator.sketch(guessed_inputs(phase))
            if end := suitable_end(phase, run):
                run = phase.integrator.sketch(guessed_inputs(lasting(phase, end)))
            report.faults += _problem_faults(phase, report, run)
        except OcpError as error:
            report.faults.append(str(error))
        if not report.ok or run.failure:
            return
        runs.append(run)
        before = {x.name for x in chain.phases[k - 1].dynamics.states} if k else set()
        if new := [f"'{x.name}'" for x in phase.dynamics.states if k and not x.linked]:
            report.notes.append(f"Nothing continues into {listing(new)}, so `initial` counts.")
        if ended := [
            f"'{name}'" for name in sorted(before - {x.name for x in phase.dynamics.states})
        ]:
            report.notes.append(f"The state {listing(ended)} of the phase before ends here.")


def _examine_structure(structure: Structure, report: Diagnosis) -> None:
    from idaes.core.util import DiagnosticsToolbox
    from pyomo.contrib.incidence_analysis import IncidenceGraphInterface

    for role in ("state", "algebraic", "control"):
        report.figures[f"{role}s"] = len(structure.with_role(role))
    report.figures["equations"] = len(structure.equations)
    report.instant = model = _instant(structure)
    graph = IncidenceGraphInterface(model, include_inequality=False)
    variables, constraints = graph.dulmage_mendelsohn()
    used = {id(variable) for variable in graph.variables}
    loose = [v for v in model.unknown.values() if id(v) not in used]
    loose += variables.unmatched + variables.underconstrained
    report.underdetermined = [v.index() for v in loose]
    report.overdetermined = [c.index() for c in constraints.unmatched + constraints.overconstrained]
    if graph.constraints and not report.underdetermined and not report.overdetermined:
        report.figures["largest block of equations"] = max(map(len, graph.block_triangularize()[0]))
    with io.StringIO() as stream:
        DiagnosticsToolbox(model).report_structural_issues(stream)
        lines = stream.getvalue().splitlines()
    report.toolbox = "\n".join(line for line in lines if line.strip("-= "))


def _instant(structure: Structure) -> pyo.ConcreteModel:
    """The equations with states and inputs fixed, and derivatives and algebraics unknown."""
    model = pyo.ConcreteModel(structure.process.name)
    unknown = {f"d{name}/dt": rate for name, rate in structure.derivatives.items()}
    unknown |= {variable.name: variable.data for variable in structure.with_role("algebraic")}
    given = {v.name: v.data for v in structure.variables.values() if v.name not in unknown}
    model.unknown, model.given = pyo.Var(list(unknown)), pyo.Var(list(given))
    places: dict[int, Any] = {id(structure.time): 0.0}
    for target, source in ((model.unknown, unknown), (model.given, given)):
        places |= {id(data): target[name] for name, data in source.items()}
    places |= {id(first): places[last] for last, first in structure.first.items()}
    for name, variable in structure.variables.items():
        places[id(variable.data)].bounds = variable.bounds
        if name in given:
            # A zero would take the unknown beside it out of the structure.
            value = variable.value if isinstance(variable.value, float) else None
            model.given[name].fix(value or 1.0, skip_validation=True)
    model.equation = pyo.Constraint(list(structure.equations))
    for name, equation in structure.equations.items():
        leaves = [x for x in structure.leaves(equation.expr) if id(x) not in places]
        constants = [leaf for leaf in leaves if hasattr(leaf, "is_fixed")]
        numbers = {id(leaf): pyo.value(leaf, exception=False) or 1.0 for leaf in constants}
        left, right = (replace_expressions(side, places | numbers) for side in equation.expr.args)
        model.equation[name] = (left - right, 0.0)
    return model


def _examine_numbers(dynamics: Dynamics, report: Diagnosis) -> None:
    if lacking := [f"'{x.name}'" for x in dynamics.states if x.value is None]:
        report.faults.append(f"{listing(lacking)} has no initial value. Give it one.")
        return
    dynamics = start_steady(dynamics)[0]
    point, integrator = first_point(dynamics, {}, {}), Integrator(dynamics, column([]))
    solved = integrator.solve_algebraics(point, 1.0)
    point = point if solved is None else solved
    if reason := explain_nan(dynamics, equations(dynamics), point[None]):
        report.faults.append(reason)
        return
    if solved is None:
        report.faults.append(
            "The algebraic equations have no solution near the guesses at the initial state. "
            "Give better guesses, and check the initial values."
        )
    rates = column([dynamics.ode, dynamics.algebra])
    jacobian = finite(Jacobian(dynamics.point, rates)(point))
    sizes = integrator.sizes(point[None], 1.0)
    if _examine_algebra(dynamics, jacobian * sizes, report) and solved is not None:
        _examine_modes(dynamics, jacobian, report)
    for k, control in enumerate(dynamics.controls, dynamics.u.start):
        if not ca.depends_on(rates, dynamics.point[k]) and k not in dynamics.sources:
            report.notes.append(f"The control '{control.name}' is in no equation.")


def _examine_algebra(dynamics: Dynamics, jacobian: np.ndarray, report: Diagnosis) -> bool:
    """Whether the algebraic equations decide their unknowns. The columns are scaled."""
    if not dynamics.algebraics:
        return True
    block = jacobian[dynamics.z, dynamics.z]
    for axis in (1, 0):
        largest = np.abs(block).max(axis=axis, keepdims=True)
        block = block / np.where(largest > 0, largest, 1.0)
    left, values, right = np.linalg.svd(block)
    weak = values <= 1e-12 * values[0]
    condition = np.inf if weak.any() else values[0] / values[-1]
    report.figures["condition of the algebraic equations"] = condition
    if weak.any():
        rows = np.flatnonzero(np.abs(left.T[weak]).max(axis=0) > 0.05)
        columns = np.flatnonzero(np.abs(right[weak]).max(axis=0) > 0.05)
        report.faults.append(
            f"At the initial state, {listing([repr(dynamics.equations[k]) for k in rows])} "
            f"cannot decide {listing([repr(dynamics.algebraics[k].name) for k in columns])}: the "
            "Jacobian is singular. Replace a redundant equation, or start from another point."
        )
    return not weak.any()


def _examine_modes(dynamics: Dynamics, jacobian: np.ndarray, report: Diagnosis) -> None:
    x, z = dynamics.x, dynamics.z
    reduced = jacobian[x, x] - jacobian[x, z] @ np.linalg.solve(jacobian[z, z], jacobian[z, x])
    values, vectors = np.linalg.eig(reduced)
    speeds = np.abs(values)
    if not speeds.any():
        return
    shares = np.abs(vectors * np.linalg.pinv(vectors).T)  # of each state in each mode
    owners = [dynamics.states[k].name for k in shares.argmax(axis=0)]
    fastest, slowest = speeds.max(), speeds[speeds > 1e-14 * speeds.max()].min()
    report.figures |= {"shortest time constant": 1 / fastest, "longest time constant": 1 / slowest}
    if fastest > 1e4 * slowest:
        report.notes.append(
            f"The process is stiff: '{owners[speeds.argmax()]}' is {fastest / slowest:.2g} times "
            "as fast as the slowest mode."
        )
    if dynamics.delayed_states:
        report.notes.append(
            f"The time constants leave out what returns through '{dynamics.delayed_states[0].name}'"
            ", and stability is not judged. Simulate the process to see it."
        )
    elif (growth := values.real.max()) > 1e-9 * fastest:
        report.notes.append(
            f"The initial state is unstable: a change of '{owners[values.real.argmax()]}' "
            f"doubles in a time of {np.log(2) / growth:.3g}."
        )


def _problem_faults(problem: ContinuousOcp, report: Diagnosis, run: Run) -> Iterator[str]:
    if run.failure:
        report.notes.append(f"The guess cannot be simulated. {run.failure}")
        return
    refuse_nan(problem, run)
    scales = Scaler(problem).of_guess(run, np.ones(1), np.zeros(problem.dynamics.t + 1))
    if reason := explain_start(problem, run, scales):
        yield reason
