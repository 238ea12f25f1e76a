"""Expected values come from series solutions and from an independent prototype."""

import numpy as np
import pytest
from pytest import approx
from scipy import linalg, optimize, special

import pyomo_ocp as ocp
from pyomo_ocp.case_studies import czochralski as study
from pyomo_ocp.models.library.boundary_elements import conduction

cz = ocp.library.czochralski
TIMES = [30, 60, 90, 120]


def test_the_meniscus_at_rest():
    model = ocp.linearize(cz.capillary())
    assert model.point["h"] == approx(6.839, abs=0.001)
    assert model.drift == approx(0, abs=1e-12)
    assert model.poles == approx([-4.34e-3, -5.33e-4], rel=0.01)


def test_the_melts_response():
    nominal, melt = cz.nominal_heater(), cz.melt()
    assert nominal == approx(2079.1, abs=0.5)
    rise = ocp.simulate(melt, 3000, {"Th": nominal + 1}).sample("qb", [15, 30, 60, 120, 3000])
    assert rise[:-1] - cz.FLUX == approx([58.5, 197.1, 435.1, 721.8], rel=0.01)
    assert rise[-1] - cz.FLUX == approx(1007.5, abs=3)
    poles = ocp.linearize(melt).poles
    assert len(poles) == 57 and np.isreal(poles).all()
    assert poles[-1] == approx(-0.01152, rel=0.01)
    assert poles[0] == approx(-3500, rel=0.05)


def cylinder(points, tau):
    """A unit cylinder that cools from one with a Biot number of 0.5: a Bessel-cosine series."""

    def roots(function):
        grid = np.linspace(1e-6, 60, 6000)
        changes = np.flatnonzero(np.diff(np.sign(function(grid))))
        return np.array([optimize.brentq(function, *grid[k : k + 2]) for k in changes])[:, None]

    a = roots(lambda a: a * special.j1(a) - 0.5 * special.j0(a))
    b = roots(lambda b: b * np.sin(b) - 0.25 * np.cos(b))  # on half the height
    radial = 2 * special.j1(a) / (a * (special.j0(a) ** 2 + special.j1(a) ** 2))
    axial = 4 * np.sin(b) / (2 * b + np.sin(2 * b))
    radial = radial * special.j0(a * points.real) * np.exp(-(a**2) * tau)
    axial = axial * np.cos(b * (2 * points.imag - 1)) * np.exp(-4 * b**2 * tau)
    return radial.sum(axis=0) * axial.sum(axis=0)


@pytest.mark.parametrize(("time", "error"), [(15, 0.01), (60, 0.003)])
def test_a_cooling_cylinder(time, error):
    body, tau, inner = cz.crucible(), time / cz.TIME_SCALE, np.array([0.1 + 0.4j, 0.9 + 0.6j])
    model = conduction(body, 0.5, np.zeros(68, dtype=int))
    theta = linalg.expm(model.A * tau).sum(axis=1)
    assert theta == approx(cylinder(body.points, tau), abs=error)
    found = body.inside(inner, theta, model.C @ theta, model.A @ theta)
    assert found == approx(cylinder(inner, tau), abs=error)


def test_the_first_plan_of_a():
    mpc = study.radius_controller()
    mpc.step(0, {"R": 40.4, "h": cz.HEIGHT})
    assert mpc.steps[0].predicted.sample("v", [0, 15, 30]) == approx([30, 15.56, 0], abs=0.05)
    assert mpc.steps[0].plan.objective == approx(0.31647, abs=1e-4)


@pytest.mark.slow
def test_a_is_the_same_by_collocation_and_by_icrs_on_five_seeds():
    run = study.scenarios()["A"]()
    assert run.sample("R", TIMES) - 40 == approx([0.262, 0.078, 0.008, -0.001], abs=0.005)
    for seed in range(5):
        other = study.radius_alone(ocp.ICRS(seed), initial=study.WIDER)
        assert other.sample("R") == approx(run.sample("R"), abs=0.005)


@pytest.mark.parametrize("name", ["B", pytest.param("B-icrs", marks=pytest.mark.slow)])
def test_b(name):
    run = study.scenarios()[name]()
    # The velocity jumps a little with the heater, so it is read before each move.
    before = np.array(TIMES[:3]) - 1e-6
    assert run.sample("v", before) - 6 == approx([0.985, -0.008, -0.020], abs=0.05)
    heater = run.sample("melt.Th", [0, 30, 60, 90, 600]) - cz.nominal_heater()
    assert heater[:-1] == approx([60, 46.2, 12.3, 27.3], abs=1)
    assert heater[-1] == approx(23.1, abs=0.1)


def test_b_with_three_moves():
    assert study.heater_alone(moves=3, duration=60).sample("v", 60) - 6 == approx(0.036, abs=0.05)


def test_c():
    run = study.scenarios()["C"]()
    assert run.sample("estimate.phi", 15) == approx(1.1105, abs=0.001)
    assert run.sample("R", 600) - 40 == approx(0, abs=0.002)
    assert study.radius_alone(parameters=study.COOLER).sample("R", 600) - 40 == approx(
        0.023, abs=0.002
    )


@pytest.mark.parametrize("seed", range(3))
def test_c_with_noise_of_5_micrometres(seed):
    loop = {"parameters": study.COOLER, "noise": {"R": 0.005, "h": 0.005}, "seed": seed}
    run = study.radius_alone(duration=135, estimator=study.estimator(), **loop)
    assert run.sample("estimate.phi", 120) == approx(1.1105, abs=0.003)


def test_d():
    run = study.scenarios()["D"]()
    assert run.sample("v", TIMES) == approx([8.68, 6.55, 5.78, 5.94], abs=0.1)
    assert np.abs(run.sample("R") - 40).max() < 0.01


@pytest.mark.parametrize("name", ["E", pytest.param("E-icrs", marks=pytest.mark.slow)])
def test_e(name):
    run = study.scenarios()[name]()
    assert run.sample("R", 60) - 40 == approx(0.051, abs=0.005)
    assert run.sample("v", 600) == approx(6, abs=0.02)
    assert run.sample("melt.Th", 600) - cz.nominal_heater() == approx(23.1, abs=0.1)
