"""largefluid beside its peers, in one run. Name some of the parts below to run only those."""

import sys
from functools import partial

import numpy as np
import workloads
from measuring import in_new_process, product_rate, table, timed

import largefluid as lf
from largefluid.linalg.machine import Machine

WORKLOADS = {
    "on-off": workloads.on_off,
    "two-class": workloads.two_class,
    "random": workloads.random,
    "tandem": workloads.tandem,
}


def our_psi(model, method):
    result = lf.solve(model, method=method)
    return result.psi, result.route, result.iterations


def prepare_psi(workload, solver, *size):
    model = WORKLOADS[workload](*size)
    if solver in ("adda", "auto"):
        return partial(our_psi, model, solver)
    import peers

    blocks = peers.blocks(model)
    return lambda: (getattr(peers, f"{solver}_psi")(*blocks), None, None)


def psi():
    """All of Ψ. Errors are row-sum distances from `adda`, whose own is from unit row sums."""
    rate, shares = product_rate(), []

    def rows():
        for workload in WORKLOADS:
            found = {
                solver: in_new_process(prepare_psi, workload, solver, repeats=2)
                for solver in ("butools", "schur", "adda", "auto")
            }
            best, _, (exact, _, steps) = found["adda"]
            small, large = sorted(exact.shape)
            saved = 2 * (small**3 + small * large**2 + large**3)  # the last step makes no E or F
            # In process the inverse is a block factorization, which takes half the flops.
            flops = (Machine(1, 0).step(small, large).flops - small**3) * steps - saved
            shares.append(
                (workload, steps, f"{flops / best / 1e9:.0f}", f"{flops / best / rate:.0%}")
            )
            for solver, (seconds, memory, (X, route, _)) in found.items():
                error = np.abs(X.sum(1) - 1) if solver == "adda" else np.abs(X - exact).sum(1)
                yield (
                    workload,
                    {"butools": "BuTools ADDA", "schur": "Schur"}.get(solver)
                    or f"`{solver}`" + f" ({route})" * (solver == "auto"),
                    f"{seconds:.2f}",
                    *(f"{found[peer][0] / seconds:.2f}" for peer in ("butools", "schur")),
                    f"{error.max():.0e}",
                    f"{memory / 1e6:.0f}",
                )

    table(["model", "solver", "seconds", "× BuTools", "× Schur", "error", "peak MB"], rows())
    table(["`adda` on", "steps", "Gflop/s", f"share of {rate / 1e9:.0f} Gflop/s"], shares)


def prepare_mean(workload, size, solver):
    model = WORKLOADS[workload](size)
    if solver == "auto":
        return lambda: lf.stationary(model).mean()
    if solver == "with tail":
        return lambda: (level := lf.stationary(model), level.isf(1e-12), level.mean())[-1]
    import peers

    return partial(peers.butools_mean, model.generator.toarray(), model.rates)


def mean():
    """The mean level, from the model in memory."""

    def rows():
        peer = None
        for workload, size, solver, repeats in [
            ("on-off", 2000, "BuTools GeneralFluidSolve", 1),
            ("on-off", 2000, "auto", 3),
            ("on-off", 100_000, "auto", 2),
            ("on-off", 1_000_000, "auto", 2),
            ("on-off", 1_000_000, "with tail", 1),
        ]:
            seconds, memory, value = in_new_process(
                prepare_mean, workload, size, solver, repeats=repeats
            )
            peer = peer or seconds
            phases = size + 1
            solver = {"auto": "`auto`", "with tail": "`auto`, and `isf(1e-12)`"}.get(solver, solver)
            yield (
                workload,
                f"{phases:,}",
                solver,
                f"{seconds:.3g}",
                f"{peer / seconds:.3g}",
                f"{memory / 1e6:.0f}",
                f"{value:.13g}",
            )

    table(["model", "phases", "solver", "seconds", "× first row", "peak MB", "mean"], rows())


def small():
    """`auto` over `adda` in time: the best of runs that take turns."""

    def ratio(model):
        repeats = int(np.clip(3000 / model.phases, 3, 40))
        times = [
            [timed(lf.solve, model, method=m)[0] for m in ("auto", "adda")] for _ in range(repeats)
        ]
        auto, adda = np.min(times, axis=0)
        return f"{auto / adda:.2f}"

    def models(n):
        side = round(n**0.5)
        return (
            workloads.on_off(n - 1),
            workloads.two_class(side - 1),
            workloads.random(n),
            workloads.tandem(side, side),
        )

    table(
        ["phases", *WORKLOADS],
        ([n, *map(ratio, models(n))] for n in (10, 36, 100, 225, 400, 625, 1024)),
    )


def buffer():
    """A finite buffer on `two-class`, against its `adda` solve."""
    model = workloads.two_class()
    plain = min(timed(lf.solve, model, method="adda")[0] for _ in range(2))

    def measures(level):
        return level, level.mean(), level.p_empty, level.p_full, level.loss_rate

    first, (level, *_) = timed(
        lambda: measures(lf.stationary(model.with_buffer(300), method="adda"))
    )
    times = {
        "`solve` by `adda`": plain,
        "buffer 300: mean, `p_empty`, `p_full`, `loss_rate`": first,
        "the same for another size": timed(lambda: measures(level.with_buffer(600)))[0],
        "the smallest buffer for a loss rate of 1e-12": timed(
            level.smallest_buffer, loss_rate=1e-12
        )[0],
    }
    table(
        ["work", "seconds", "× first row"],
        ((k, f"{t:.2f}", f"{t / plain:.2f}") for k, t in times.items()),
    )


def imports():
    """The time to start Python and import."""
    import subprocess

    def best(name):
        command = [sys.executable, "-c", f"import {name}"]
        return min(timed(subprocess.run, command, check=True)[0] for _ in range(7))

    table(
        ["import", "seconds"],
        ((f"`{n}`", f"{best(n):.3f}") for n in ("scipy.sparse.linalg", "largefluid")),
    )


PARTS = {part.__name__: part for part in (psi, mean, small, buffer, imports)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
