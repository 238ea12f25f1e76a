"""What the IPOPT in the casadi wheel is and has, found by running it."""

import io
import re
from functools import cache

import casadi as ca

from ..nlp.ipopt import DEFAULTS, lacks_hsl
from ..threads import diverted, exclusive


def available() -> bool:
    """Whether the wheel has IPOPT."""
    return bool(ca.has_nlpsol("ipopt"))


def version() -> tuple[int, ...]:
    """IPOPT's major, minor and release numbers."""
    found = re.findall(r"Ipopt version (\d+)\.(\d+)\.(\d+)", _trial(())[1])
    return tuple(map(int, found[0]))


def accepts(**options: str) -> bool:
    """Whether IPOPT can solve a small problem with these options."""
    return not lacks_hsl(options) and _trial(tuple(options.items()))[0]


def takes(name: str, value: object) -> bool:
    """Whether IPOPT knows an option and allows it this value."""
    with exclusive, diverted("stdout"):
        return _solver({name: value}) is not None


@cache
def _trial(options: tuple[tuple[str, str], ...]) -> tuple[bool, str]:
    log = io.StringIO()
    with exclusive, diverted("stdout", log), diverted("stderr", log):
        solver = _solver(dict(options))
        if solver is None:
            return False, log.getvalue()
        solver(x0=0)
        return solver.stats()["success"], log.getvalue()


def _solver(options: dict[str, object]) -> ca.Function | None:
    x = ca.SX.sym("x")
    settings = {"ipopt": DEFAULTS | options, "error_on_fail": False}
    try:
        return ca.nlpsol("trial", "ipopt", {"x": x, "f": (x - 1) ** 2}, settings)
    except RuntimeError:
        return None
