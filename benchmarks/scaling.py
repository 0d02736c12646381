"""Dask, memory and checkpoints. Name some of the parts below to run only those."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import workloads
from commands import model_arguments, watched
from measuring import in_new_process, table, timed
from speed import prepare_psi

import largefluid as lf
from largefluid.batch.cluster import connect


def workers(folder, phases=4000):
    """Two single-threaded workers against one process with two threads, on `random`."""
    model = workloads.random(phases)

    def rows():
        with connect(2, None) as client:
            for method in ("adda", "auto"):
                here, memory, (psi, *_) = in_new_process(
                    prepare_psi, "random", method, phases, repeats=2
                )
                there, result = timed(lf.solve, model, method=method, client=client)
                gap = np.abs(np.asarray(result.psi) - psi).sum(axis=1).max()
                del result
                there = min(there, timed(lf.solve, model, method=method, client=client)[0])
                figures = here, there, there / here, memory / (8 * phases**2)
                yield f"`{method}`", *(f"{x:.2f}" for x in figures), f"{gap:.0e}"

    table(
        [
            "method",
            "in process, s",
            "2 workers, s",
            "ratio",
            "in process, peak / 8n²",
            "difference",
        ],
        rows(),
    )


def checkpoints(folder, phases=4000):
    """The time spent writing checkpoints, as the checkpoints themselves count it."""

    def row(place, client):
        analysis = lf.Analysis(
            workloads.random(phases), method="adda", client=client, checkpoint=folder / place
        )
        seconds, saver = timed(analysis.solve)[0], analysis._source.options.checkpoints
        return (
            place,
            f"{seconds:.1f}",
            f"{saver._spent:.2f}",
            f"{saver._spent / seconds:.0%}",
            f"{saver._cost:.2f}",
        )

    with connect(2, None) as client:
        rows = [row("in process", None), row("2 workers", client)]
    table(["run", "seconds", "in checkpoints", "share", "one checkpoint, s"], rows)


def planned_and_run(folder, model, *options):
    arguments = [*model_arguments(model, folder), *options]
    out = ["--out", str(folder / "out"), "--overwrite"]
    return watched("plan", *arguments)[0], *watched("solve", *arguments, *out, log=sys.stderr)


def spill(folder, phases=12_000):
    """Dense blocks far larger than the workers' memory."""
    options = "--workers", "2", "--worker-memory", "500MB"
    plan, summary, seconds, peaks = planned_and_run(folder, workloads.random(phases), *options)
    table(
        [
            "phases",
            "blocks, MB",
            "route",
            "residual",
            "seconds (planned)",
            "peak MB: driver, workers",
        ],
        [
            (
                f"{phases:,}",
                f"{plan['blocks'] / 1e6:,.0f}",
                summary["route"],
                f"{summary['residual']:.0e}",
                f"{seconds:.0f} ({plan['seconds']:.0f})",
                ", ".join(f"{peak / 1e6:.0f}" for peak in peaks),
            )
        ],
    )


def plan(folder):
    """Predicted over measured, for whole `solve` commands."""

    def rows():
        for name, model, method in [
            ("random", workloads.random(2000), "adda"),
            ("two-class", workloads.two_class(54), "adda"),
            ("random", workloads.random(5000), "auto"),
        ]:
            for count in (0, 2):
                options = ["--method", method, *["--workers", "2"] * bool(count)]
                plan, summary, seconds, peaks = planned_and_run(folder, model, *options)
                memory = plan["driver_memory"] + count * plan["worker_memory"]
                yield (
                    f"{name}, {model.phases:,}, `{method}`",
                    count,
                    f"{plan['steps']} / {summary['iterations']}",
                    f"{plan['seconds']:.1f} / {seconds:.1f} = {plan['seconds'] / seconds:.2f}",
                    f"{memory / 1e6:.0f} / {sum(peaks) / 1e6:.0f} = {memory / sum(peaks):.2f}",
                )

    table(["model", "workers", "steps", "seconds", "peak MB, all processes"], rows())


PARTS = {part.__name__: part for part in (workers, checkpoints, plan, spill)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            PARTS[name](Path(scratch))
