"""Published problems, solved with default settings. Each returns its problem and its optimum.

"As in X" names the project whose example or manual gave the statement and any numeric optimum.
Betts is Practical Methods for Optimal Control, with test problems numbered as in opty's examples.
"""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import quad
from scipy.linalg import solve_continuous_are
from scipy.optimize import brentq

import pyomo_ocp as ocp

PROBLEMS = []


def published(function):
    PROBLEMS.append(function)
    return function


def arrive(**targets):
    return ocp.FinalConstraint(
        lambda m, t: [m.component(name)[t] == value for name, value in targets.items()]
    )


def double_integrator(x, v, **control):
    m = ocp.Process()
    m.x = ocp.State(initial=x)
    m.v = ocp.State(initial=v)
    m.u = ocp.Control(**control)
    m.ode(m.x, lambda m, t: m.v[t])
    m.ode(m.v, lambda m, t: m.u[t])
    return m


@published
def bryson_denham():
    """State constraint of second order. Bryson and Ho (1975), pp. 120-123, as in DTQP."""
    limit = 1 / 9
    problem = ocp.OptimalControl(double_integrator(0, 1), horizon=1)
    problem.effort = ocp.IntegralCost(lambda m, t: m.u[t] ** 2 / 2)
    problem.wall = ocp.PathConstraint(lambda m, t: m.x[t] <= limit)
    problem.end = arrive(x=0, v=-1)
    return problem, 4 / (9 * limit)


@published
def brachistochrone():
    """Minimum time, as in Dymos. The optimum is a cycloid."""
    g = 9.80665
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.y = ocp.State(initial=10)
    m.v = ocp.State(initial=0)
    m.angle = ocp.Control(bounds=(0, math.pi))
    m.ode(m.x, lambda m, t: m.v[t] * pyo.sin(m.angle[t]))
    m.ode(m.y, lambda m, t: -m.v[t] * pyo.cos(m.angle[t]))
    m.ode(m.v, lambda m, t: g * pyo.cos(m.angle[t]))
    problem = ocp.OptimalControl(m, horizon=ocp.Free(0.5, 10))
    problem.time = ocp.MinimumTime()
    problem.end = arrive(x=10, y=5)
    turn = brentq(lambda a: (a - math.sin(a)) / (1 - math.cos(a)) - 2, 1, 6)
    return problem, turn * math.sqrt(5 / (1 - math.cos(turn)) / g)


@published
def moon_lander():
    """Bang-bang with a free horizon. Meditch (1964), as in a GPOPS-II example."""
    m = ocp.Process()
    m.h = ocp.State(initial=10)
    m.v = ocp.State(initial=-2)
    m.thrust = ocp.Control(bounds=(0, 3))
    m.ode(m.h, lambda m, t: m.v[t])
    m.ode(m.v, lambda m, t: m.thrust[t] - 1.5)
    problem = ocp.OptimalControl(m, horizon=ocp.Free(0.1, 100))
    problem.fuel = ocp.IntegralCost(lambda m, t: m.thrust[t])
    problem.end = arrive(h=0, v=0)
    return problem, 2 * math.sqrt(17)  # free fall to speed √17, then full thrust


@published
def hypersensitive():
    """Boundary layers on a long horizon. Betts, test problem 10.7, as in opty."""
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.u = ocp.Control()
    m.ode(m.x, lambda m, t: -(m.x[t] ** 3) + m.u[t])
    problem = ocp.OptimalControl(m, horizon=10_000)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    problem.end = arrive(x=1.5)
    # Each layer costs the integral of the costate along a manifold on which H = 0.
    down = quad(lambda x: 2 * (math.sqrt(x**6 + x**2) - x**3), 0, 1)[0]
    up = quad(lambda x: 2 * (math.sqrt(x**6 + x**2) + x**3), 0, 1.5)[0]
    return problem, down + up


@published
def goddard_rocket():
    """Bang, singular, bang. COPS 3, as in COPSBenchmark.jl, which also fixes the final mass."""
    m = ocp.Process()
    m.h = ocp.State(initial=1, bounds=(1, None))
    m.v = ocp.State(initial=0, bounds=(0, None))
    m.mass = ocp.State(initial=1, bounds=(0.6, 1))
    m.thrust = ocp.Control(bounds=(0, 3.5))
    m.drag = pyo.Expression(m.t, rule=lambda m, t: 310 * m.v[t] ** 2 * pyo.exp(500 * (1 - m.h[t])))
    m.ode(m.h, lambda m, t: m.v[t])
    m.ode(m.v, lambda m, t: (m.thrust[t] - m.drag[t]) / m.mass[t] - 1 / m.h[t] ** 2)
    m.ode(m.mass, lambda m, t: -m.thrust[t] / 0.5)
    problem = ocp.OptimalControl(m, horizon=ocp.Free(0.01, 1), sense=pyo.maximize)
    problem.height = ocp.FinalCost(lambda m, t: m.h[t])
    return problem, 1.01283


@published
def particle_steering():
    """Minimum time. Betts, test problem 10.74, as in opty."""
    m = ocp.Process()
    m.y = ocp.State([1, 2], initial=0)
    m.vx = ocp.State(initial=0)
    m.vy = ocp.State(initial=0)
    m.angle = ocp.Control(bounds=(-math.pi / 2, math.pi / 2))
    m.ode(m.y, lambda m, i, t: m.vx[t] if i == 1 else m.vy[t])
    m.ode(m.vx, lambda m, t: 100 * pyo.cos(m.angle[t]))
    m.ode(m.vy, lambda m, t: 100 * pyo.sin(m.angle[t]))
    problem = ocp.OptimalControl(m, horizon=ocp.Free(0, None))
    problem.time = ocp.MinimumTime()
    problem.speed = arrive(vx=45, vy=0)
    problem.height = ocp.FinalConstraint(lambda m, t: m.y[2, t] == 5)
    return problem, 0.554571


@published
def robot_arm():
    """Three bang-bang controls and implicit equations. COPS 3, as in COPSBenchmark.jl."""
    m = ocp.Process()
    m.axes = pyo.Set(initialize=["rho", "theta", "phi"])
    m.q = ocp.State(
        m.axes,
        initial={"rho": 4.5, "theta": 0, "phi": math.pi / 4},
        bounds={"rho": (0, 5), "theta": (-math.pi, math.pi), "phi": (0, math.pi)},
    )
    m.speed = ocp.State(m.axes, initial=0)
    m.u = ocp.Control(m.axes, bounds=(-1, 1))

    def newton(m, axis, t):
        arm = ((5 - m.q["rho", t]) ** 3 + m.q["rho", t] ** 3) / 3
        inertia = {"rho": 5, "theta": arm * pyo.sin(m.q["phi", t]) ** 2, "phi": arm}
        return inertia[axis] * m.der(m.speed)[axis, t] == m.u[axis, t]

    m.ode(m.q, lambda m, axis, t: m.speed[axis, t])
    m.newton = pyo.Constraint(m.axes, m.t, rule=newton)
    target = {"rho": 4.5, "theta": 2 * math.pi / 3, "phi": math.pi / 4}
    problem = ocp.OptimalControl(m, horizon=ocp.Free(0, None))
    problem.time = ocp.MinimumTime()
    problem.place = ocp.FinalConstraint(lambda m, t: [m.q[a, t] == target[a] for a in m.axes])
    problem.rest = ocp.FinalConstraint(lambda m, t: [m.speed[a, t] == 0 for a in m.axes])
    return problem, 9.14138  # on 200 trapezoidal steps


@published
def hanging_chain():
    """An integral constraint. COPS 3, as in COPSBenchmark.jl. The optimum is a catenary."""
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.slope = ocp.Control()
    m.ode(m.x, lambda m, t: m.slope[t])
    problem = ocp.OptimalControl(m, horizon=1)
    problem.energy = ocp.IntegralCost(lambda m, t: m.x[t] * pyo.sqrt(1 + m.slope[t] ** 2))
    problem.length = ocp.IntegralConstraint(lambda m, t: pyo.sqrt(1 + m.slope[t] ** 2), (4, 4))
    problem.end = arrive(x=3)
    a = brentq(lambda a: 2 * a * math.sinh(0.5 / a) - math.sqrt(4**2 - 2**2), 0.05, 1)
    lowest = 0.5 - a * math.atanh(2 / 4)

    def energy(s):
        stretch = math.cosh((s - lowest) / a)
        return (1 + a * (stretch - math.cosh(lowest / a))) * stretch

    return problem, quad(energy, 0, 1)[0]


def rayleigh(**control):
    m = ocp.Process()
    m.x = ocp.State(initial=-5)
    m.v = ocp.State(initial=-5)
    m.u = ocp.Control(**control)
    m.ode(m.x, lambda m, t: m.v[t])
    m.ode(m.v, lambda m, t: -m.x[t] + m.v[t] * (1.4 - 0.14 * m.v[t] ** 2) + 4 * m.u[t])
    problem = ocp.OptimalControl(m, horizon=4.5)
    problem.cost = ocp.IntegralCost(lambda m, t: m.u[t] ** 2 + m.x[t] ** 2)
    return problem


@published
def rayleigh_bounded():
    """A bounded oscillator. Maurer and Augustin (2001), as in DTQP."""
    problem = rayleigh(bounds=(-1, 1))
    problem.end = arrive(x=0, v=0)
    return problem, 44.720939  # not quoted: the maximum principle, solved by SciPy's solve_bvp


@published
def rayleigh_mixed():
    """A constraint on state and control together. Betts, test problem 10.113, as in opty."""
    problem = rayleigh()
    problem.mixed = ocp.PathConstraint(lambda m, t: m.u[t] + m.x[t] / 6 <= 0)
    return problem, 44.8044433


@published
def alp_rider():
    """Stiff, with four narrow peaks. Betts (2010), pp. 163-165, as in DTQP; optimum as in opty."""
    m = ocp.Process()
    m.y = ocp.State(range(4), initial=[2, 1, 2, 1])
    m.u = ocp.Control(range(2))
    a = np.array([[-10, 0, 0, 0], [0, -2, 0, 0], [0, 0, -3, 5], [0, 0, 5, -3]])
    b = np.array([[1, 1], [1, 2], [1, -1], [1, 3]])
    m.ode(m.y, lambda m, i, t: a[i] @ list(m.y[:, t]) + b[i] @ list(m.u[:, t]))

    def terrain(m, t):
        peaks = [(3, 3, 12), (3, 6, 10), (3, 10, 6), (8, 15, 4)]
        return 0.01 + sum(h * pyo.exp(-w * (m.time[t] - at) ** 2) for h, at, w in peaks)

    problem = ocp.OptimalControl(m, horizon=20)
    problem.height = ocp.Tracking(m.y, 0, weight=100)
    problem.effort = ocp.Tracking(m.u, 0, weight=0.01)
    problem.above = ocp.PathConstraint(lambda m, t: sum(y**2 for y in m.y[:, t]) >= terrain(m, t))
    problem.end = ocp.FinalConstraint(
        lambda m, t: [m.y[i, t] == [2, 3, 1, -2][i] for i in range(4)]
    )
    return problem, 2030.85609


@published
def pendulum_dae():
    """A DAE of index one. Betts, test problem 10.103, as in opty."""
    g = 9.81
    m = ocp.Process()
    m.x = ocp.State(initial=1, bounds=(-5, 5))
    m.y = ocp.State(initial=0, bounds=(-5, 5))
    m.vx = ocp.State(initial=0, bounds=(-5, 5))
    m.vy = ocp.State(initial=0, bounds=(-5, 5))
    m.tension = ocp.Algebraic(bounds=(-1, 15))
    m.u = ocp.Control()
    m.ode(m.x, lambda m, t: m.vx[t])
    m.ode(m.y, lambda m, t: m.vy[t])
    m.ode(m.vx, lambda m, t: -2 * m.tension[t] * m.x[t] + m.u[t] * m.y[t])
    m.ode(m.vy, lambda m, t: -g - 2 * m.tension[t] * m.y[t] - m.u[t] * m.x[t])
    m.rod = pyo.Constraint(
        m.t, rule=lambda m, t: m.vx[t] ** 2 + m.vy[t] ** 2 == 2 * m.tension[t] + g * m.y[t]
    )
    problem = ocp.OptimalControl(m, horizon=3)
    problem.effort = ocp.IntegralCost(lambda m, t: m.u[t] ** 2)
    problem.end = arrive(x=0, vx=0)
    return problem, 12.873885


@published
def batch_reactor():
    """A -> B -> C, by temperature. Cizniar, Fikar and Latifi's DYNOPT guide (2006), as in PROPT."""
    m = ocp.Process()
    m.a = ocp.State(initial=1)
    m.b = ocp.State(initial=0)
    m.T = ocp.Control(bounds=(298, 398))
    m.first = pyo.Expression(m.t, rule=lambda m, t: 4000 * pyo.exp(-2500 / m.T[t]) * m.a[t] ** 2)
    m.ode(m.a, lambda m, t: -m.first[t])
    m.ode(m.b, lambda m, t: m.first[t] - 620_000 * pyo.exp(-5000 / m.T[t]) * m.b[t])
    problem = ocp.OptimalControl(m, horizon=1, sense=pyo.maximize)
    problem.product = ocp.FinalCost(lambda m, t: m.b[t])
    return problem, 0.610799


@published
def parallel_reactions():
    """A -> B and A -> C in a tube. The DYNOPT guide (2006), problem 4, as in PROPT."""
    m = ocp.Process()
    m.a = ocp.State(initial=1)
    m.b = ocp.State(initial=0)
    m.u = ocp.Control(bounds=(0, 5))
    m.ode(m.a, lambda m, t: -(m.u[t] + m.u[t] ** 2 / 2) * m.a[t])
    m.ode(m.b, lambda m, t: m.u[t] * m.a[t])
    problem = ocp.OptimalControl(m, horizon=1, sense=pyo.maximize)
    problem.product = ocp.FinalCost(lambda m, t: m.b[t])
    return problem, 0.57354


@published
def fishing():
    """A long singular arc. The relaxed Lotka-Volterra fishing problem, as in mintOC."""
    m = ocp.Process()
    m.prey = ocp.State(initial=0.5)
    m.predator = ocp.State(initial=0.7)
    m.u = ocp.Control(bounds=(0, 1))
    m.ode(m.prey, lambda m, t: (1 - m.predator[t] - 0.4 * m.u[t]) * m.prey[t])
    m.ode(m.predator, lambda m, t: (m.prey[t] - 1 - 0.2 * m.u[t]) * m.predator[t])
    problem = ocp.OptimalControl(m, horizon=12)
    problem.prey = ocp.Tracking("prey", 1)
    problem.predator = ocp.Tracking("predator", 1)
    return problem, 1.34408


@published
def fuller():
    """Endlessly many switches. Fuller (1963), as in Bocop, but from a start with a closed form."""
    # From a point of the switching curve, each arc is the last one shrunk by the factor k.
    c = math.sqrt((math.sqrt(33) - 1) / 24)
    k = math.sqrt((1 - 2 * c) / (1 + 2 * c))
    first_arc = quad(lambda t: (-c + t - t**2 / 2) ** 2, 0, 1 + k)[0]
    problem = ocp.OptimalControl(double_integrator(-c, 1, bounds=(-1, 1)), horizon=3)
    problem.cost = ocp.Tracking("x", 0)
    return problem, first_arc / (1 - k**5)


@published
def hager():
    """Linear-quadratic with a cross term. Hager, Numerische Mathematik 87 (2000), as in DTQP."""
    m = ocp.Process()
    m.x = ocp.State(initial=1)
    m.u = ocp.Control()
    m.ode(m.x, lambda m, t: m.x[t] / 2 + m.u[t])
    problem = ocp.OptimalControl(m, horizon=1)
    problem.cost = ocp.IntegralCost(
        lambda m, t: (1.25 * m.x[t] ** 2 + (m.x[t] + m.u[t]) * m.u[t]) / 2
    )
    return problem, math.tanh(1) / 2  # the integrand is (x² + x'²) / 2


@published
def orbit_raising():
    """Largest orbit. Bryson and Ho (1975), pp. 66-69, as in DTQP; figures as in YAPSS."""
    m = ocp.Process()
    m.r = ocp.State(initial=1)
    m.vr = ocp.State(initial=0)
    m.vt = ocp.State(initial=1)
    m.radial = ocp.Control(bounds=(-2, 2), guess=0)
    m.along = ocp.Control(bounds=(-2, 2), guess=1)
    m.a = pyo.Expression(m.t, rule=lambda m, t: 0.1405 / (1 - 0.0749 * m.time[t]))
    m.ode(m.r, lambda m, t: m.vr[t])
    m.ode(m.vr, lambda m, t: m.vt[t] ** 2 / m.r[t] - 1 / m.r[t] ** 2 + m.a[t] * m.radial[t])
    m.ode(m.vt, lambda m, t: -m.vr[t] * m.vt[t] / m.r[t] + m.a[t] * m.along[t])
    problem = ocp.OptimalControl(m, horizon=3.32, sense=pyo.maximize)
    problem.radius = ocp.FinalCost(lambda m, t: m.r[t])
    problem.direction = ocp.PathConstraint(lambda m, t: m.radial[t] ** 2 + m.along[t] ** 2 == 1)
    problem.circle = ocp.FinalConstraint(lambda m, t: [m.vr[t] == 0, m.vt[t] ** 2 * m.r[t] == 1])
    return problem, 1.5252777


@published
def moving_ceiling():
    """A state bound that moves with time. The MISER3 manual, problem 2, as in PROPT."""
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.v = ocp.State(initial=-1)
    m.u = ocp.Control()
    m.ode(m.x, lambda m, t: m.v[t])
    m.ode(m.v, lambda m, t: m.u[t] - m.v[t])
    problem = ocp.OptimalControl(m, horizon=1)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x[t] ** 2 + m.v[t] ** 2 + 0.005 * m.u[t] ** 2)
    problem.ceiling = ocp.PathConstraint(lambda m, t: m.v[t] <= 8 * (m.time[t] - 0.5) ** 2 - 0.5)
    return problem, 0.169824


@published
def tumour():
    """A dose budget and a free horizon. Betts, test problem 10.141, as in opty."""
    largest = ((5.85 - 0.02) / 0.00873) ** 1.5
    m = ocp.Process()
    m.p = ocp.State(initial=largest / 2, bounds=(0.01, largest))
    m.q = ocp.State(initial=largest / 4, bounds=(0.01, largest))
    m.u = ocp.Control(bounds=(0, 75))
    m.ode(m.p, lambda m, t: -0.084 * m.p[t] * pyo.log(m.p[t] / m.q[t]))
    m.ode(m.q, lambda m, t: m.q[t] * (5.85 - 0.02 - 0.00873 * m.p[t] ** (2 / 3) - 0.15 * m.u[t]))
    problem = ocp.OptimalControl(m, horizon=ocp.Free(0, None))
    problem.volume = ocp.FinalCost(lambda m, t: m.p[t])
    problem.dose = ocp.IntegralConstraint(lambda m, t: m.u[t], (0, 15))
    return problem, 7571.6712


@published
def secreted_protein():
    """A fed batch with several singular arcs. Park and Ramirez (1988), as in PROPT."""
    m = ocp.Process()
    m.secreted = ocp.State(initial=0)
    m.protein = ocp.State(initial=0)
    m.cells = ocp.State(initial=1)
    m.s = ocp.State(initial=5)
    m.volume = ocp.State(initial=1)
    m.feed = ocp.Control(bounds=(0, 2))
    m.d = pyo.Expression(m.t, rule=lambda m, t: m.feed[t] / m.volume[t])
    m.mu = pyo.Expression(m.t, rule=lambda m, t: 21.87 * m.s[t] / (m.s[t] + 0.4) / (m.s[t] + 62.5))
    m.make = pyo.Expression(m.t, rule=lambda m, t: m.s[t] * pyo.exp(-5 * m.s[t]) / (m.s[t] + 0.1))
    m.out = pyo.Expression(m.t, rule=lambda m, t: 4.75 * m.mu[t] / (m.mu[t] + 0.12))
    m.ode(m.secreted, lambda m, t: m.out[t] * m.protein[t] - (m.out[t] + m.d[t]) * m.secreted[t])
    m.ode(m.protein, lambda m, t: m.make[t] * m.cells[t] - m.d[t] * m.protein[t])
    m.ode(m.cells, lambda m, t: (m.mu[t] - m.d[t]) * m.cells[t])
    m.ode(m.s, lambda m, t: m.d[t] * (20 - m.s[t]) - 7.3 * m.mu[t] * m.cells[t])
    m.ode(m.volume, lambda m, t: m.feed[t])
    problem = ocp.OptimalControl(m, horizon=15, sense=pyo.maximize)
    problem.product = ocp.FinalCost(lambda m, t: m.secreted[t] * m.volume[t])
    return problem, 32.6939  # Luus, Iterative Dynamic Programming, chapter 9, on 20 stages


@published
def shuttle_reentry():
    """Unscaled, in feet and seconds. Betts, chapter 6, as in JuMP; optimum as in ASSET."""
    degree, mass = math.pi / 180, 203_000 / 32.174
    m = ocp.Process()
    m.h = ocp.State(initial=260_000, bounds=(0, None))
    m.v = ocp.State(initial=25_600, bounds=(1, None))
    m.latitude = ocp.State(initial=0, bounds=(-89 * degree, 89 * degree))
    m.climb = ocp.State(initial=-degree, bounds=(-89 * degree, 89 * degree))
    m.azimuth = ocp.State(initial=90 * degree)
    m.attack = ocp.Control(bounds=(-90, 90), guess=0)
    m.bank = ocp.Control(bounds=(-89 * degree, degree), guess=0)

    def rates(m, t):
        r, v, a, climb = 20_902_900 + m.h[t], m.v[t], m.attack[t], m.climb[t]
        g, turn = 0.14076539e17 / r**2, v / r * pyo.cos(climb)
        push = 2690 * 0.002378 * pyo.exp(-m.h[t] / 23_800) * v**2 / (2 * mass)
        lift = push * (0.029244 * a - 0.20704)
        return {
            "h": v * pyo.sin(climb),
            "v": -push * (0.07854 - 0.61592e-2 * a + 0.621408e-3 * a**2) - g * pyo.sin(climb),
            "latitude": turn * pyo.cos(m.azimuth[t]),
            "climb": (lift * pyo.cos(m.bank[t]) - g * pyo.cos(climb)) / v + turn,
            "azimuth": lift * pyo.sin(m.bank[t]) / (v * pyo.cos(climb))
            + turn * pyo.sin(m.azimuth[t]) * pyo.tan(m.latitude[t]),
        }

    for name in ["h", "v", "latitude", "climb", "azimuth"]:
        m.ode(m.component(name), lambda m, t, name=name: rates(m, t)[name])
    problem = ocp.OptimalControl(m, horizon=ocp.Free(0, 2500), sense=pyo.maximize)
    problem.crossrange = ocp.FinalCost(lambda m, t: m.latitude[t] / degree)
    problem.end = arrive(h=80_000, v=2500, climb=-5 * degree)
    return problem, 34.141


def regulator(a, b, q, r, start, horizon):
    """A linear-quadratic problem, long enough for the algebraic Riccati equation."""
    m = ocp.Process()
    m.x = ocp.State(range(len(a)), initial=start)
    m.u = ocp.Control()
    m.ode(m.x, lambda m, i, t: sum(a[i, j] * m.x[j, t] for j in a[i].nonzero()[0]) + b[i] * m.u[t])
    problem = ocp.OptimalControl(m, horizon)
    problem.error = ocp.Tracking(m.x, 0, weight=dict(enumerate(q)))
    problem.effort = ocp.Tracking(m.u, 0, weight=r)
    return problem, start @ solve_continuous_are(a, b[:, None], np.diag(q), r) @ start


@published
def inverted_pendulum():
    """An unstable plant. No source: the optimum is the Riccati solution."""
    a = np.array([[0, 1, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1], [-11.65, 0, 11.65, 0]])
    return regulator(a, np.array([0, 1, 0, 0]), [1, 0, 1, 0], 0.1, np.array([0, 0, 0.1, 0]), 15)


@published
def heated_rod():
    """The heat equation on 20 cells. No source: the optimum is the Riccati solution."""
    n = 20
    a = n**2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    a[0, 0] = a[-1, -1] = -(n**2)
    start = 1 + np.cos(np.pi * (np.arange(n) + 0.5) / n)
    return regulator(a, n * np.eye(n)[-1], np.full(n, 1 / n), 0.01, start, 4)


LONG = alp_rider, shuttle_reentry, secreted_protein


@pytest.mark.parametrize(
    "case",
    [pytest.param(p, marks=[pytest.mark.slow] * (p in LONG), id=p.__name__) for p in PROBLEMS],
)
def test_default_settings_reach_the_published_optimum(case):
    problem, optimum = case()
    solution = ocp.solve(problem)
    assert solution.verified
    assert solution.objective == pytest.approx(optimum, rel=2e-4)
