"""Segments that links tie into a chain or a tree."""

import math
from itertools import pairwise

import numpy as np
import pytest
from pytest import approx

import pyomo_ocp as ocp
from pyomo_ocp.case_studies import van_der_pol
from pyomo_ocp.formulations.collocation import first_mesh
from pyomo_ocp.formulations.problem import read
from pyomo_ocp.solvers.collocation.links import Link, solve_linked
from pyomo_ocp.solvers.collocation.segment import Segment
from pyomo_ocp.solvers.collocation.starts import first_guess
from pyomo_ocp.solvers.collocation.transcription import Transcription
from pyomo_ocp.solvers.nlp.assembly import Nlp
from pyomo_ocp.solvers.problem.reading import translate

ANY = ocp.Free(-10, 10, guess=0.5)


def segment(nlp, problem, elements=4, weight=1.0):
    continuous = translate(read(problem))
    mesh = first_mesh(ocp.Collocation(elements), continuous)
    guess, _, scales = first_guess(continuous, mesh.knots[1:])
    return Segment(nlp, Transcription(continuous), mesh, guess, scales, weight)


def solved(segments, links):
    iterates = solve_linked(segments, links, {"tol": 1e-10})
    assert iterates[0].result.status == "optimal"
    return [iterate.answer for iterate in iterates]


def oscillator(x1, x2, duration):
    m = ocp.Process()
    m.x1, m.x2 = ocp.State(initial=x1), ocp.State(initial=x2)
    m.u = ocp.Control(bounds=(-0.3, 1), guess=0.5)
    m.ode(m.x1, lambda m, t: (1 - m.x2[t] ** 2) * m.x1[t] - m.x2[t] + m.u[t])
    m.ode(m.x2, lambda m, t: m.x1[t])
    problem = ocp.OptimalControl(m, duration)
    problem.cost = ocp.IntegralCost(lambda m, t: m.x1[t] ** 2 + m.x2[t] ** 2 + m.u[t] ** 2)
    return problem


def test_van_der_pol_in_three_segments_has_the_optimum_of_one():
    nlp, parts = Nlp(), [(0, 1, 1), (ANY, ANY, 1.5), (ANY, ANY, 2.5)]
    chain = [segment(nlp, oscillator(*part), round(40 * part[2])) for part in parts]
    answers = solved(chain, [Link(*pair, ["x1", "x2"]) for pair in pairwise(chain)])
    whole = ocp.solve(van_der_pol.problem(), ocp.Collocation(200, options={"tol": 1e-10}))
    total = sum(answer.objective for answer in answers)
    assert total == approx(whole.objective, rel=1e-8)
    assert total == approx(van_der_pol.published()["best known"], rel=1e-4)
    controls = np.concatenate([answer.decisions[0] for answer in answers])
    assert controls == approx(whole.sample("u", (np.arange(200) + 0.5) / 40), abs=1e-4)


def effort(process, duration, end=None):
    problem = ocp.OptimalControl(process, duration)
    problem.effort = ocp.IntegralCost(lambda m, t: m.u[t] ** 2)
    if end is not None:
        problem.miss = ocp.FinalCost(lambda m, t: (m.x[t] - end) ** 2)
    return problem


def test_a_state_can_jump_between_segments(integrator):
    # The least of u² + v² + (2u + v - 3)² has u = 1 and v = 1/2.
    nlp = Nlp()
    first, second = (
        segment(nlp, effort(integrator(), 1)),
        segment(nlp, effort(integrator(ANY), 1, 3)),
    )
    doubled = Link(first, second, ["x"], values=2 * first.dynamics.named(["x"]))
    answers = solved([first, second], [doubled])
    assert [answer.decisions[0] for answer in answers] == [approx(1), approx(0.5)]


def test_each_segment_can_have_a_free_duration(integrator):
    # A distance d in the time T costs T + d²/T, which is least at T = d.
    nlp, chain = Nlp(), []
    for start, end in [(0, 2), (ANY, 5)]:
        problem = effort(integrator(start, guess=1), ocp.Free(0.1, 10, guess=1))
        problem.time = ocp.IntegralCost(lambda m, t: 1)
        problem.arrive = ocp.FinalConstraint(lambda m, t, end=end: m.x[t] == end)
        chain.append(segment(nlp, problem))
    answers = solved(chain, [Link(*chain, ["x"])])
    assert [answer.edges[-1] for answer in answers] == approx([2, 3], abs=1e-6)


@pytest.mark.parametrize("chance", [0.5, 0.2])
def test_scenarios_share_a_control_by_their_weights(integrator, chance):
    # The expectation of u² + (u - end)² is least at half the expected end.
    nlp, cases = Nlp(), [(1, chance), (4, 1 - chance)]
    tree = [segment(nlp, effort(integrator(), 1, end), weight=weight) for end, weight in cases]
    answers = solved(tree, [Link(*tree, ["u"], at="throughout")])
    expected = math.fsum(end * weight for end, weight in cases) / 2
    assert [answer.decisions[0] for answer in answers] == [approx(expected)] * 2


def test_experiments_share_a_parameter():
    # x(1) = k x(0) is to be 1 from x(0) = 1, and 7 from 2. Least squares gives k = 3.
    nlp, forest = Nlp(), []
    for start, end in [(1, 1), (2, 7)]:
        m = ocp.Process()
        m.x, m.k = ocp.State(initial=start), ocp.Parameter(ANY)
        m.ode(m.x, lambda m, t, start=start: (m.k - 1) * start)
        problem = ocp.OptimalControl(m, 1)
        problem.miss = ocp.FinalCost(lambda m, t, end=end: (m.x[t] - end) ** 2)
        forest.append(segment(nlp, problem))
    answers = solved(forest, [Link(*forest, ["k"], at="start")])
    assert [answer.run.scenario.parameters for answer in answers] == [approx([3])] * 2
