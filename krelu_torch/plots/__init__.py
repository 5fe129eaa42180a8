"""Pictures, in matplotlib. Each takes an optional ``ax``, and returns the one it drew on."""

from ._relaxations import activation, neuron_pair
from ._results import (
    accuracy_against_amount,
    accuracy_against_eps,
    bound_widths,
    counterexamples,
    decided_over_time,
)

__all__ = [
    "accuracy_against_amount",
    "accuracy_against_eps",
    "activation",
    "bound_widths",
    "counterexamples",
    "decided_over_time",
    "neuron_pair",
]
