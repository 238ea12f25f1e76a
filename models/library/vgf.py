"""Vertical gradient freeze of gallium arsenide: a two-phase Stefan problem (Ecklebe et al. 2021).

Each phase has N hat functions, equally spaced from its wall to the interface. Its states are the
temperatures above the melting point at the nodes 0 (the wall) to N - 2.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ...timeseries.errors import whole
from ..process import Process
from ..roles import Control, State

HEIGHT, RADIUS = 0.4, 0.05  # of the crucible, m; the radius is our choice
MELTING_POINT = 1511.15  # K
HOUR, KILO, MM_PER_HOUR = 3600.0, 1e3, 1e-3 / 3600
WALLS = {"solid": 0.0, "liquid": HEIGHT}
# Each jacket heater's flux along the height z: the coefficients of 1, z and z².
_JACKETS = {1: (0.75, 3.75, -14.06), 2: (0.44, 5.63, -14.06), 3: (0.0, 7.5, -14.06)}


@dataclass(frozen=True)
class Phase:
    """Heat capacity, conductivity and density, in SI units."""

    c: float
    k: float
    rho: float

    @property
    def diffusivity(self) -> float:
        """In m²/s."""
        return self.k / (self.rho * self.c)


@dataclass(frozen=True)
class Material:
    """The two phases, and the density and latent heat at the melting point, in SI units."""

    solid: Phase = Phase(423.59, 7.17, 5171.24)
    liquid: Phase = Phase(434.0, 17.8, 5702.37)
    rho: float = 5713.07
    latent: float = 6.685e5

    def times(self, factor: float) -> "Material":
        """The material with every constant multiplied."""
        phases = self.solid, self.liquid
        solid, liquid = (Phase(*(factor * v for v in vars(p).values())) for p in phases)
        rho, latent = factor * self.rho, factor * self.latent
        return replace(self, solid=solid, liquid=liquid, rho=rho, latent=latent)


GAAS = Material()


def heights(phase: str, n: int, interface: Any) -> list:
    """The height of each node of a phase that has a state."""
    return [WALLS[phase] + (interface - WALLS[phase]) * k / (n - 1) for k in range(n - 1)]


def furnace(n: int = 10, material: Material = GAAS) -> Process:
    """The charge, at rest with 20 mm of crystal. Every flux counts into the charge."""
    nodes = range(whole(n, "n", least=2) - 1)
    m: Any = Process("gradient freeze", time_units="h", check_units=False)
    slopes = {"solid": 1000.0, "liquid": 1000 * material.solid.k / material.liquid.k}
    for phase, slope in slopes.items():
        start = [slope * (z - 0.02) for z in heights(phase, n, 0.02)]
        doc = "above the melting point"
        setattr(m, phase, State(nodes, initial=start, nominal=100, units="K", doc=doc))
    m.interface = State(initial=0.02, nominal=0.1, units="m", doc="length of the crystal")
    m.bottom = Control(bounds=(-15, 15), initial=-7.17, units="kW/m2", doc="flux")
    m.jacket = Control(list(_JACKETS), bounds=(-1.5, 1.5), initial=0, units="kW/m2", doc="flux")
    m.top = Control(bounds=(-15, 15), initial=7.17, units="kW/m2", doc="flux")
    m.stirring = Control(bounds=(-10, 10), initial=0, units="mm/h", doc="convection of the melt")

    def gradient(phase: str) -> Any:
        def rule(m: Any, t: float) -> Any:
            return (n - 1) * m.component(phase)[n - 2, t] / (WALLS[phase] - m.interface[t])

        return pyo.Expression(m.t, rule=rule, doc=f"gradient of the {phase} at the interface, K/m")

    def stefan(m: Any, t: float) -> Any:
        flux = material.solid.k * m.gs[t] - material.liquid.k * m.gl[t]
        return flux / (material.rho * material.latent) / MM_PER_HOUR

    m.gs, m.gl = gradient("solid"), gradient("liquid")
    m.v = pyo.Expression(m.t, rule=stefan, doc="growth rate, mm/h")
    m.ode(m.interface, lambda m, t: m.v[t] * MM_PER_HOUR * HOUR)
    for phase in WALLS:
        rule = _heat(phase, getattr(material, phase), n)
        setattr(m, f"{phase}_heat", pyo.Constraint(nodes, m.t, rule=rule))
    return m


def _heat(name: str, phase: Phase, n: int) -> Any:
    """The heat equation, weighted by one hat function, on a phase scaled to a length of one."""
    (M, K, P, C), moments, wall = *_integrals(n), WALLS[name]

    def rule(m: Any, k: int, t: float) -> Any:
        theta, beta = m.component(name), m.interface[t] - wall
        near = range(max(k - 1, 0), min(k + 2, n - 1))

        def row(matrix: np.ndarray, values: Any = theta) -> Any:
            return sum(float(matrix[k, i]) * values[i, t] for i in near)

        m0, m1, m2 = moments[k].tolist()
        powers = m0, wall * m0 + beta * m1, wall**2 * m0 + 2 * wall * beta * m1 + beta**2 * m2
        heat = (
            2
            / RADIUS
            * sum(
                m.jacket[j, t] * sum(c * p for c, p in zip(shape, powers, strict=True))
                for j, shape in _JACKETS.items()
            )
        )
        if k == 0:
            heat += m.bottom[t] / beta if name == "solid" else -m.top[t] / beta
        carried = m.v[t] * row(P) - (m.stirring[t] * row(C) if name == "liquid" else 0)
        rate = -phase.diffusivity * row(K) / beta**2 + MM_PER_HOUR * carried / beta
        return row(M, m.der(theta)) == HOUR * (rate + KILO * heat / (phase.rho * phase.c))

    return rule


def _integrals(n: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Those of φφ, φ'φ', yφφ' and φφ' over 0 <= y <= 1; and those of φ, yφ and y²φ."""
    roots, weights = np.polynomial.legendre.leggauss(2)  # exact, as no integrand is above cubic
    y = ((np.arange(n - 1)[:, None] + (roots + 1) / 2) / (n - 1)).ravel()
    distance = y * (n - 1) - np.arange(n)[:, None]
    hat, weights = np.maximum(1 - np.abs(distance), 0), np.tile(weights, n - 1) / (2 * (n - 1))
    slope = -(n - 1) * np.sign(distance) * (hat > 0)
    pairs = [(hat, hat), (slope, slope), (y * hat, slope), (hat, slope)]
    powers = np.vander(y, 3, increasing=True)
    return [(a * weights) @ b.T for a, b in pairs], (hat * weights) @ powers
