"""The Galerkin route on large sparse models. Name some of the parts below to run only those.

`chains` takes a folder of NAME.npz and NAME.rates.npy files, as `chains=FOLDER`.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import workloads
from measuring import in_new_process, status, table, timed

import largefluid as lf

HEADER = ["model", "phases", "kept", "route", "seconds", "products", "peak GB", "mean"]


def answers(model):
    level = lf.stationary(model, rtol=1e-6)
    mean = level.mean()
    level.sf([0, 2 * mean, 20 * mean] if model.buffer is None else np.arange(3) * model.buffer / 3)
    inner = [v.route for v in level.routes if (v.goal, v.status) == ("the Galerkin system", "used")]
    return level.phases_kept, " by ".join([level.route, *inner[-1:]]), mean, status("VmHWM")


def prepare(build, *arguments):
    answers(workloads.sources(12))  # loads the compiled loops
    return partial(answers, build(*arguments))


def prepare_product(build, *arguments):
    model = build(*arguments)
    T, U = model.generator, np.ones((model.phases, 48))
    return lambda: (T @ U).shape[0]


def row(name, build, *arguments):
    unit, _, phases = in_new_process(prepare_product, build, *arguments, repeats=3)
    seconds, _, (kept, route, mean, peak) = in_new_process(prepare, build, *arguments)
    figures = f"{seconds:.3g}", f"{seconds / unit:.0f}", f"{peak / 1e9:.1f}", f"{mean:.7g}"
    return name, f"{phases:,}", f"{kept:,}", route, *figures


def buffered(build, buffer, *arguments):
    return build(*arguments).with_buffer(buffer)


def million():
    """From the model in memory to the mean and three tail values, at rtol=1e-6."""
    cases = [
        ("16 sources", workloads.plain_sources, 16),
        ("16 sources, buffer 10", buffered, workloads.plain_sources, 10, 16),
        ("`two-class`", workloads.two_class, 199),
        ("`two-class`, buffer 100", buffered, workloads.two_class, 100, 199),
        ("`random`", workloads.random, 1_000_000),
        ("20 sources", workloads.plain_sources, 20),
        ("20 sources, shuffled", workloads.plain_sources, 20, True),
    ]
    table(HEADER, (row(*case) for case in cases))


def largest():
    """23 sources from their builder. The time includes building."""
    built, model = timed(workloads.sources, 23)
    seconds, (kept, route, mean, peak) = timed(answers, model)
    figures = f"{built:.0f} + {seconds:.0f}", "", f"{peak / 1e9:.1f}", f"{mean:.7g}"
    table(HEADER, [("23 sources", f"{model.phases:,}", f"{kept:,}", route, *figures)])


def chain(path):
    return lf.load_model(path, rates=path.with_suffix(".rates.npy"))


def chains(folder):
    table(HEADER, (row(path.stem, chain, path) for path in sorted(Path(folder).glob("*.npz"))))


PARTS = {part.__name__: part for part in (million, largest, chains)}

if __name__ == "__main__":
    for name, *arguments in (word.split("=") for word in sys.argv[1:] or ["million"]):
        PARTS[name](*arguments)
