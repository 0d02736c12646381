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
    if solver in ("adda", "auto", "galerkin"):
        return partial(our_psi, model, solver)
    import peers

    blocks = peers.blocks(model)
    return lambda: (getattr(peers, f"{solver}_psi")(*blocks), None, None)


def psi(*only):
    """All of Ψ. Errors are row-sum distances from `adda`, whose own is from unit row sums."""
    rates, speeds = [], {}

    def rows():
        for workload in only or WORKLOADS:
            found = {
                solver: in_new_process(prepare_psi, workload, solver, repeats=2)
                for solver in ("butools", "schur", "adda", "auto")
            }
            best, _, (exact, _, steps) = found["adda"]
            small, large = sorted(exact.shape)
            saved = 2 * (small**3 + small * large**2 + large**3)  # the last step makes no E or F
            # In process the inverse is a block factorization, which takes half the flops.
            flops = (Machine(1, 0).step(small, large).flops - small**3) * steps - saved
            speeds[workload] = steps, flops / best
            rates.append(product_rate())  # a shared host's pace drifts, so the best one counts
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
    rate = max(rates)
    shares = ((name, k, f"{x / 1e9:.0f}", f"{x / rate:.0%}") for name, (k, x) in speeds.items())
    table(["`adda` on", "steps", "Gflop/s", f"share of {rate / 1e9:.0f} Gflop/s"], shares)


def larger_psi(phases=6000):
    """All of Ψ on a larger `random`."""
    solvers = {"butools": "BuTools ADDA", "auto": "`auto`"}
    solvers |= {"galerkin": "`galerkin`"} if int(phases) <= 2000 else {}  # or it takes minutes
    found = {name: in_new_process(prepare_psi, "random", name, int(phases)) for name in solvers}
    table(
        ["solver", "route", "seconds", "× BuTools", "distance from `auto`", "peak MB"],
        (
            (
                solvers[name],
                route or "",
                f"{seconds:.3g}",
                f"{found['butools'][0] / seconds:.2f}",
                f"{np.abs(X - found['auto'][2][0]).sum(1).max():.0e}",
                f"{memory / 1e6:.0f}",
            )
            for name, (seconds, memory, (X, route, _)) in found.items()
        ),
    )


def our_mean(model):
    level = lf.stationary(model)
    return level.mean(), level.route, level.phases_kept


def prepare_mean(workload, size, solver):
    model = WORKLOADS[workload](size)
    if solver == "auto":
        return partial(our_mean, model)
    import peers

    return partial(peers.butools_mean, model.generator.toarray(), model.rates)


def mean(figure=None):
    """The mean level, from the model in memory. `mean=FILE.png` also draws the times."""
    sizes = {
        "on-off": (10, 50, 200, 600, 2000, 4000, 20_000, 100_000, 1_000_000),
        "two-class": (44,),
        "random": (11, 51, 201, 600, 2000, 4000, 20_000, 100_000, 1_000_000),
    }
    times = {}

    def row(workload, size):
        phases = WORKLOADS[workload](size).phases
        repeats = int(np.clip(6000 / phases, 1 + (phases < 500_000), 100))
        ours, _, (value, route, kept) = in_new_process(
            prepare_mean, workload, size, "auto", repeats=repeats
        )
        times.setdefault(("largefluid", workload), {})[phases] = ours
        beside = "", "", ""
        if phases < 5000:
            theirs, _, other = in_new_process(
                prepare_mean, workload, size, "butools", repeats=max(repeats // 3, 1)
            )
            times.setdefault(("BuTools", workload), {})[phases] = theirs
            beside = f"{theirs:.3g}", f"{theirs / ours:.3g}", f"{abs(other / value - 1):.0e}"
        return f"`{workload}`", f"{phases:,}", f"{kept:,}", route, f"{ours:.3g}", *beside

    header = ["model", "phases", "kept", "route", "seconds", "BuTools, s", "× BuTools", "gap"]
    table(header, (row(workload, size) for workload in sizes for size in sizes[workload]))
    if figure:
        draw(times, figure)


def draw(times, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), dpi=130, layout="constrained")
    ax = figure.subplots()
    names = {"on-off": "identical on-off sources", "random": "a random chain"}
    for (solver, workload), points in sorted(times.items()):
        if workload in names:
            style = ("C1" if solver == "BuTools" else "C0") + (
                "o-" if workload == "random" else "s--"
            )
            label = f"{solver}, {names[workload]}"
            ax.loglog(*zip(*points.items(), strict=True), style, markersize=4, label=label)
    ax.set(xlabel="phases", ylabel="seconds for the mean level, on two cores")
    ax.grid(color="0.9")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right")
    figure.savefig(path)


def tiny():
    """A model built and its mean found, on one thread: the best of runs that take turns."""
    import peers
    from threadpoolctl import threadpool_limits

    def ratio(build, phases):
        model = build()
        T, rates = model.generator.toarray(), model.rates
        calls = lambda: lf.stationary(build()).mean(), lambda: peers.butools_mean(T, rates)
        ours, theirs = np.min([[timed(f)[0] for f in calls] for _ in range(8000 // phases)], axis=0)
        return f"{1000 * ours:.2f}", f"{theirs / ours:.2f}"

    def row(phases):
        chain = workloads.random(phases)
        from_array = partial(lf.FluidModel, chain.generator.toarray(), chain.rates)
        return (
            phases,
            *ratio(partial(workloads.on_off, phases - 1), phases),
            *ratio(from_array, phases),
        )

    with threadpool_limits(1):
        header = ["phases", "`on-off`, ms", "× BuTools", "`random`, ms", "× BuTools"]
        table(header, map(row, (11, 51, 201)))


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


PARTS = {part.__name__: part for part in (psi, larger_psi, mean, tiny, small, buffer, imports)}

if __name__ == "__main__":
    for name, *arguments in (word.split("=") for word in sys.argv[1:] or PARTS):
        PARTS[name](*arguments)
