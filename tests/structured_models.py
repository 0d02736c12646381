"""Models of a few hundred phases with the structure that the fast routes look for."""

import numpy as np
import scipy.sparse as sp

import largefluid as lf


def from_rates(T, rates):
    T = sp.csr_array(T)
    return lf.FluidModel(T - sp.diags_array(T.sum(axis=1)), rates)


def cycle(phases=640, back=0.0, load=0.8):
    """A ring that is walked mostly one way, with one rising and one falling stretch."""
    ahead = sp.eye_array(phases, k=1) + sp.eye_array(phases, k=1 - phases)
    rates = np.sin(2 * np.pi * (np.arange(phases) + 0.5) / phases)
    return from_rates(ahead + back * ahead.T, np.where(rates > 0, load * rates, rates))


def tandem(first=22, second=24):
    """Two queues in series. The fluid rises while they hold many jobs."""

    def move(i, j):
        return sp.kron(sp.eye_array(first, k=i), sp.eye_array(second, k=j))

    jobs = np.add.outer(np.arange(first), np.arange(second)).ravel()
    T = move(1, 0) + 1.1 * move(-1, 1) + 1.15 * move(0, -1)
    return from_rates(T, jobs - (first + second) // 2 + 0.5)


def two_links(capacities, there, back, sources=300):
    """Two on-off models, with one transition each way between their likeliest phases."""
    a, b = (lf.models.on_off(sources, 1, 1, 1, capacity) for capacity in capacities)
    T, i = sp.block_diag([a.transitions, b.transitions]).tolil(), sources // 2
    T[i, sources + 1 + i], T[sources + 1 + i, i] = there, back
    return from_rates(T, np.r_[a.rates, b.rates])
