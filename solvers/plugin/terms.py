"""Rows split into terms. A model has few shapes of term, and each is differentiated once."""

import heapq
from collections.abc import Iterator
from functools import lru_cache
from graphlib import TopologicalSorter
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from ..dae.translate import operation
from ..nlp.assembly import Kernel
from .graph import VARIABLE, Graph

# Steps, the results first. Each is a leaf, a literal, or an operator with its operands' positions.
Shape: TypeAlias = tuple[tuple[str, Any], ...]

_NUMBER, _LITERAL = "number", "literal"


def split(graph: Graph, root: int, weight: float) -> Iterator[tuple[int, float]]:
    """The terms of a weighted sum, each with its weight. Long sums would never share a shape."""
    weights, waiting = {root: weight}, [-root]
    while waiting:
        # The last node goes first, so a shared one has its whole weight before it is opened.
        reference = -heapq.heappop(waiting)
        weight = weights.pop(reference)
        if not weight:
            continue
        summands = _summands(graph, reference)
        if not summands:
            yield reference, weight
        for summand, factor in summands:
            if summand not in weights:
                heapq.heappush(waiting, -summand)
            weights[summand] = weights.get(summand, 0.0) + weight * factor


def _summands(graph: Graph, reference: int) -> list[tuple[int, float]]:
    if reference < 0:
        return []
    name, operands = graph.nodes[reference]
    if name == "sum":
        return [(operand, 1.0) for operand in operands]
    if name == "neg":
        return [(operands[0], -1.0)]
    if name in ("prod", "div") and (factor := graph.literal_value(operands[1])):
        return [(operands[0], factor if name == "prod" else 1 / factor)]
    if name == "prod" and (factor := graph.literal_value(operands[0])):
        return [(operands[1], factor)]
    return []


def take_apart(graph: Graph, roots: list[int]) -> tuple[Shape, list[int]]:
    """The shape of some terms together, and the references of their variables and numbers."""
    order, positions = list(roots), {root: place for place, root in enumerate(roots)}
    steps: list[tuple[str, Any]] = []
    leaves, exponents = [], set()
    for reference in order:
        name, operands = graph.nodes[reference] if reference >= 0 else (_NUMBER, [])
        if reference in exponents and (value := graph.literal_value(reference)) is not None:
            # CasADi turns a known power into products, which are faster.
            steps.append((_LITERAL, value))
            continue
        if not operands:
            leaves.append(reference)
        elif name == "pow":
            exponents.add(operands[1])
        for operand in operands:
            if operand not in positions:
                positions[operand] = len(order)
                order.append(operand)
        steps.append((name, tuple([positions[operand] for operand in operands])))
    return tuple(steps), leaves


def check(shape: Shape, what: str) -> None:
    """Refuse a shape, as a part of `what`, if it has an unknown operator."""
    for name in {name for name, _ in shape} - {VARIABLE, _NUMBER, _LITERAL}:
        operation(name, what)


def is_linear(shape: Shape) -> bool:
    """Whether a shape is linear in its variables, whatever its numbers are."""
    # The second derivative of a kink or a step is zero too.
    plain = {VARIABLE, _NUMBER, "sum", "neg", "prod", "div"}
    return all(name in plain for name, _ in shape) and not kernel(shape, 1).hessian.nnz_out(0)


@lru_cache(maxsize=1024)
def kernel(shape: Shape, results: int) -> Kernel:
    """The function of a shape's leaves, with its derivatives."""
    leaves = [place for place, (name, _) in enumerate(shape) if name in (VARIABLE, _NUMBER)]
    inputs = ca.SX.sym("leaf", len(leaves))
    values = dict(zip(leaves, ca.vertsplit(inputs), strict=True))
    needs = {}
    for place, (name, detail) in enumerate(shape):
        if name == _LITERAL:
            values[place] = ca.SX(detail)
        elif detail:
            needs[place] = detail
    for place in TopologicalSorter(needs).static_order():
        if place in needs:
            operands = [values[operand] for operand in needs[place]]
            values[place] = operation(shape[place][0], "A term")(*operands)
    outputs = ca.vertcat(*[values[place] for place in range(results)])
    return Kernel(inputs, outputs, np.array([shape[place][0] == VARIABLE for place in leaves]))
