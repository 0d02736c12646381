"""The explicit exports of the PRISM model checker: transitions (.tra) and state rewards (.srew)."""

import re

import numpy as np
import scipy.sparse as sp

from .._types import Array
from ..errors import InputError
from .cells import Rows, whole_numbers
from .limits import check_shape

_KIND = re.compile(r"#\s*Transitions\s*\((\w+)\)", re.IGNORECASE)


def prism_transitions(rows: Rows) -> sp.coo_array:
    """The transition rates of a continuous-time chain. Those of a repeated pair add up."""
    kind = _KIND.search("\n".join(rows.comments()))
    if kind and kind[1].upper() != "CTMC":
        raise InputError(
            f"The file is an export of type {kind[1]}, which has transition probabilities. "
            "A fluid queue needs the transition rates of a CTMC."
        )
    n, count = whole_numbers(rows, 2, "states transitions")
    check_shape((n, n), count)
    body = rows.after(1)
    for k in np.flatnonzero(body.widths() == 4):
        entry, action = body.lines[k].rsplit(None, 1)
        if action[0].isalpha() or action[0] in "_[":  # digits would be the rest of a broken rate
            body.lines[k] = entry
    body.require(count, 3, "from to rate [action]")
    table = body.numbers(range(3))
    (i, j), rates = body.indices(table[:, :2], 0, (n, n)).T, table[:, 2]
    if (rates < 0).any():
        raise body.error((rates < 0).argmax(), "has a negative transition rate.")

    moves = i != j  # PRISM keeps self-loops, which change nothing in continuous time
    if not kind and not moves.all() and np.allclose(np.bincount(i, rates, n), 1, rtol=1e-5):
        rows.notices.append(
            "Every row sums to 1, as the transition probabilities of a DTMC do. "
            "The entries were read as the rates of a CTMC."
        )
    return sp.coo_array((rates[moves], (i[moves], j[moves])), shape=(n, n))


def prism_rewards(rows: Rows) -> Array:
    """The reward of each state. PRISM leaves out those that are zero."""
    n, count = whole_numbers(rows, 2, "states rewards")
    check_shape((n,), count)
    body = rows.after(1)
    body.require(count, 2, "state reward")
    table = body.numbers(range(2))
    states = body.indices(table[:, :1], 0, (n,))[:, 0]
    order = np.argsort(states, kind="stable")
    if (again := order[1:][np.diff(states[order]) == 0]).size:
        raise body.error(again.min(), "gives a second reward for its state. Keep one.")
    rewards = np.zeros(n)
    rewards[states] = table[:, 1]
    return rewards
