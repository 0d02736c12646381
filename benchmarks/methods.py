"""Steps and time of the three doubling variants and the two reductions, as a Markdown table.

Run ``python benchmarks/methods.py``. docs/doubling.md discusses the figures.
"""

from __future__ import annotations

import argparse
import time

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import largefluid as lf

METHODS = {"adda": "ADDA", "sda": "SDA", "sda-ss": "SDA-ss", "cr": "CR", "lr": "LR"}


def ring(
    phases: int, load: float, rising_pace: float = 1, falling_pace: float = 1
) -> lf.FluidModel:
    """A ring with four random shortcuts a phase, half of it rising and half falling.

    One phase of each side has its transitions sped up by the side's pace. A fast one sets the
    bound on that side's uniformization rate.
    """
    rng = np.random.default_rng(0)
    source = np.repeat(np.arange(phases), 5)
    hop = rng.integers(1, phases, (phases, 5))
    hop[:, 0] = 1
    pace = np.ones(phases)
    pace[:2] = rising_pace, falling_pace
    flow = rng.uniform(0.1, 1, source.size) * pace[source]
    jumps = sp.coo_array((flow, (source, (source + hop.ravel()) % phases))).toarray()
    T = jumps - np.diag(jumps.sum(axis=1))

    pi = np.linalg.solve((T + 1).T, np.ones(phases))
    rates = rng.uniform(0.5, 1.5, phases)
    rates[0::2] *= load * (pi[1::2] @ rates[1::2]) / (pi[0::2] @ rates[0::2])
    rates[1::2] *= -1
    return lf.FluidModel(T, rates)


def timed(model: lf.FluidModel, method: str, repeats: int) -> tuple[np.ndarray, int, float]:
    """Ψ, the number of steps, and the shortest time."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = lf.solve(model, method=method)
        seconds.append(time.perf_counter() - began)
    return np.asarray(result.psi), result.iterations, min(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--phases", type=int, default=500)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    models = {
        "load 0.9": ring(options.phases, 0.9),
        "load 0.9, one fast rising phase": ring(options.phases, 0.9, rising_pace=1000),
        "load 0.9, one fast falling phase": ring(options.phases, 0.9, falling_pace=1000),
        "load 0.9999": ring(options.phases, 0.9999),
        "load 1.1 (transient)": ring(options.phases, 1.1),
    }
    print("| model | " + " | ".join(METHODS.values()) + " |")
    print("|---" * (len(METHODS) + 1) + "|")
    spread, per_step = 0.0, []
    for name, model in models.items():
        runs = [timed(model, method, options.repeats) for method in METHODS]
        spread = max(spread, *(np.abs(psi - runs[0][0]).sum(axis=1).max() for psi, _, _ in runs))
        per_step.append([seconds / steps for _, steps, seconds in runs])
        cells = (f"{steps} steps, {seconds:.2f} s" for _, steps, seconds in runs)
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)
    cells = (f"{1000 * seconds:.0f} ms" for seconds in np.median(per_step, axis=0))
    print("| median time a step | " + " | ".join(cells) + " |")
    print(f"\nThe five Ψ differ by at most {spread:.0e} in the ∞-norm.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
