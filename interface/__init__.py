"""Optimal control of Pyomo.DAE processes, with every answer checked by simulation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo.opt import SolverFactory

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .public import *  # noqa: F403
else:
    # Once SciPy is imported, Pyomo loads most of it, so the names wait for their first use.
    def __getattr__(name: str) -> Any:
        if name.startswith("_") and name != "__all__":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        public = import_module(".public", __name__)
        globals().update({each: getattr(public, each) for each in [*public.__all__, "__all__"]})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return __getattr__("__all__")


@SolverFactory.register("ocp_ipopt", doc="IPOPT in process, from the casadi wheel")
def _ipopt(**settings: Any) -> Any:
    """Stands in the factory until the solver's module registers the class itself."""
    return import_module(".solvers.plugin.solver", __name__).IpoptSolver(**settings)
