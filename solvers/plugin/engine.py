"""One solve of a block, whichever of Pyomo's interfaces asked for it."""

import contextlib
import io
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TextIO

from pyomo.common.gc_manager import PauseGC

from ..nlp.ipopt import Result
from ..threads import diverted, exclusive
from . import suffixes, wheel
from .parts import Parts, read_parts
from .program import Program

# A loop often alternates between a few models, such as a plant and its controller.
_KEPT = 4

# Endings with the code and the words of the ipopt executable, which callers look for.
_ENDINGS = {
    "solve succeeded": (0, "Optimal Solution Found"),
    "solved to acceptable level": (1, "Solved To Acceptable Level."),
    "feasible point found": (2, "Found feasible point for square problem."),
    "infeasible problem detected": (
        200,
        "Converged to a locally infeasible point. Problem may be infeasible.",
    ),
    "diverging iterates": (300, "Iterates diverging; problem might be unbounded."),
    "maximum iterations exceeded": (400, "Maximum Number of Iterations Exceeded."),
    "maximum cputime exceeded": (401, "Maximum CPU Time Exceeded."),
    "maximum walltime exceeded": (402, "Maximum Wallclock Time Exceeded."),
    "search direction becomes too small": (500, "Search Direction becomes Too Small."),
    "restoration failed": (501, "Restoration Phase Failed."),
    "invalid number detected": (502, "Invalid number in a function or a derivative."),
    "not enough degrees of freedom": (502, "Too few degrees of freedom."),
}


@dataclass
class Outcome:
    """How a solve ended.

    `status` is that of a `Result`, or "overdetermined". Where IPOPT did not run it is "empty" or
    "contradictory". `values` is empty where there is no iterate.
    """

    parts: Parts
    variables: int
    constraints: int
    seconds: dict[str, float]
    status: str = "empty"
    message: str = "No variables appear in the Pyomo model's active constraints or objective."
    code: int | None = None
    iterations: int = 0
    objective: float | None = None
    values: list[tuple[Any, float]] = field(default_factory=list)
    multipliers: dict[str, list[tuple[Any, float]]] = field(default_factory=dict)
    log: str = ""
    reused: bool = False


class Engine:
    """Solves blocks, and keeps the last few compiled."""

    def __init__(self) -> None:
        self._programs: list[Program] = []

    def __reduce__(self) -> tuple:
        # A copy of a program would describe copies of the components, which nobody solves.
        return Engine, ()

    def solve(
        self, block: Any, options: Mapping[str, Any], writer: Any, streams: Sequence[TextIO]
    ) -> Outcome:
        """Solve without changing the block. The log goes to `streams` as it is written.

        Of `writer`, the NL writer's settings, `scale_model` and `linear_presolve` are read.
        """
        options, scale, tolerance = dict(options), writer.scale_model, _tolerance(options)
        if options.get("nlp_scaling_method") == "user-scaling":
            # CasADi cannot hand factors to IPOPT, so the program is scaled instead.
            scale, options["nlp_scaling_method"] = True, "none"
        seconds: dict[str, float] = {}
        log = _Log(streams)
        with exclusive:
            with _timed(seconds, "reading"), PauseGC():
                parts = read_parts(block)
                program = self._program(parts)
                contradiction = program.read(tolerance)
            layout, builds = program.layout, program.builds
            outcome = Outcome(parts, len(layout.variables), len(layout.constraints), seconds)
            if layout.variables and not contradiction:
                with _timed(seconds, "compiling"):
                    contradiction = program.compile(parts, scale, writer.linear_presolve, tolerance)
            if contradiction:
                outcome.status, outcome.message = "contradictory", contradiction
            elif layout.variables:
                outcome.reused = program.builds == builds
                with _timed(seconds, "solving"), diverted("stdout", log):
                    _record(program, program.run(parts, options), outcome)
        if outcome.code is None:
            log.write(outcome.message + "\n")
        outcome.log = log.getvalue()
        return outcome

    def _program(self, parts: Parts) -> Program:
        known = (program for program in self._programs if program.layout.refresh(parts))
        program = next(known, None) or Program(parts)
        others = [other for other in self._programs if other is not program]
        self._programs = [program, *others][:_KEPT]
        return program


def _record(program: Program, result: Result, outcome: Outcome) -> None:
    parts, layout = outcome.parts, program.layout
    outcome.iterations = result.iterations
    outcome.code, words = _ENDINGS.get(result.message, (502, f"{result.message.capitalize()}."))
    outcome.message = f"Ipopt {'.'.join(map(str, wheel.version()))}: {words}"
    if result.message == "not enough degrees of freedom":
        outcome.status, outcome.iterations = "overdetermined", 0
        return
    outcome.status = result.status
    outcome.values = list(zip(layout.variables, result.decisions.tolist(), strict=True))
    outcome.multipliers = suffixes.multipliers(parts, layout, result, program.nlp.variables)
    if parts.objectives:
        outcome.objective = parts.sign * program.objective(result.decisions)


def _tolerance(options: Mapping[str, Any]) -> float:
    """How far a constraint without free variables may miss: as far as a solve may leave it."""
    tolerance = options.get("tol", 0)
    return 1e-8 if isinstance(tolerance, str) else max(tolerance, 1e-8)


@contextlib.contextmanager
def _timed(seconds: dict[str, float], name: str) -> Iterator[None]:
    began = time.perf_counter()
    yield
    seconds[name] = time.perf_counter() - began


class _Log(io.StringIO):
    """Keeps what is written, and passes it on."""

    def __init__(self, streams: Sequence[TextIO]) -> None:
        super().__init__()
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
            if "\n" in text:
                stream.flush()
        return super().write(text)
