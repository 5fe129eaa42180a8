"""Properties of several networks, and a check of a witness that shares no code with the reader."""

import operator
import re
from fractions import Fraction

import numpy as np
import onnxruntime

_MEANINGS = {
    "+": lambda *terms: sum(terms),
    "-": lambda a, b=None: -a if b is None else a - b,
    "*": operator.mul,
    "and": lambda *parts: all(parts),
    "or": lambda *parts: any(parts),
}
_ORDERS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
}


def is_true(claim, values):
    """Evaluates a formula in exact arithmetic."""
    stack = [[]]
    for word in re.findall(r"[()]|[^\s()]+", claim):
        if word == "(":
            stack.append([])
        elif word == ")":
            head, *items = stack.pop()
            order = _ORDERS.get(head)
            stack[-1].append(
                all(map(order, items, items[1:])) if order else _MEANINGS[head](*items)
            )
        else:
            is_head = word in _MEANINGS or word in _ORDERS
            stack[-1].append(word if is_head else Fraction(values.get(word, word)))
    return stack[0][0]


def run(network, x):
    session = onnxruntime.InferenceSession(str(network))
    (own,) = session.get_inputs()
    dtype = {"tensor(float)": np.float32, "tensor(double)": np.float64}[own.type]
    return session.run(None, {own.name: x.astype(dtype)[None]})[0][0]


def pair(folder, claims, inputs=2, outputs=1, relation="(equal-to f)"):
    """The network f from A to B, and g from C to D."""
    f, g = (
        f"(declare-input {x} real [{inputs}]) (declare-output {y} real [{outputs}])"
        for x, y in ("AB", "CD")
    )
    head = f"(vnnlib-version <2.0>)\n(declare-network f {f})\n(declare-network g {relation} {g})\n"
    (folder / "p.vnnlib").write_text(head + "".join(f"(assert {claim})\n" for claim in claims))
    return folder / "p.vnnlib"


def assert_witness_of_pair(result, claims, f, g):
    a, c = np.split(result.inputs, 2)
    tensors = {"A": a, "B": run(f, a), "C": c, "D": run(g, c)}
    assert result.outputs.tolist() == [*tensors["B"], *tensors["D"]]
    values = {f"{name}[{i}]": float(x) for name, own in tensors.items() for i, x in enumerate(own)}
    assert all(is_true(claim, values) for claim in claims)
