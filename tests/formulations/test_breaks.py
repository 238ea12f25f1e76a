"""Linear controls that may jump at chosen knots."""

import numpy as np
import pytest

from pyomo_ocp.formulations.mesh import Mesh


def mesh(breaks, knots=None, scheme="radau"):
    return Mesh(np.linspace(0, 1, 5), knots, 2, scheme, "linear", breaks=np.array(breaks))


@pytest.mark.parametrize("scheme", ["radau", "legendre"])
def test_each_side_of_a_break_has_its_own_decision(scheme):
    broken = mesh([0.5], scheme=scheme)
    assert broken.decision_times.tolist() == [0, 0.25, 0.5, 0.5, 0.75, 1]
    assert broken.gaps.tolist() == [0, 0.25, 0.25, 0, 0.25, 0.25]
    decisions = np.array([0, 1, 2, 7, 6, 5.0])
    values = (broken.basis() @ decisions).reshape(broken.times.shape)
    assert values[:2] == pytest.approx(4 * broken.times[:2])
    assert values[2:] == pytest.approx(9 - 4 * broken.times[2:])
    assert values.ravel()[broken.decision_nodes] == pytest.approx(decisions)
    assert broken.control_curve(decisions, 4.0)([1.5, 2.5]) == pytest.approx([1.5, 6.5])


def test_breaks_outlast_a_split_and_count_only_at_inner_knots():
    assert len(mesh([0.5]).split(2).decision_times) == 10
    assert len(mesh([0.0, 0.3, 1.0]).decision_times) == 5
    held = mesh([0.25, 0.5], knots=np.array([0, 0.5, 1]))
    assert held.decision_times.tolist() == [0, 0.5, 0.5, 1]
    assert held.decision_nodes.tolist() == [0, 5, 6, 11]
