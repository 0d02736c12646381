"""What a job will need, told before any dense work, and the refusal of one that cannot fit."""

from __future__ import annotations

import os
import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from ..api import make_problem
from ..errors import InputError, ResourceError
from ..linalg.backend import InProcess
from ..linalg.sparse import fills_in
from ..linalg.tiling import WORKER_BYTES, choose_tiling
from ..measures.queue import Queue
from ..model import FluidModel
from ..solvers import adi, routes
from ..solvers.forecast import expected_steps, rough_decay_rate
from ..solvers.problem import Problem
from ..solvers.start import dense_is_faster, parameters
from .costs import Machine, Work
from .job import Job
from .outcome import Model, why_no_psi

if TYPE_CHECKING:
    from distributed import Client

_FULL_SHARE = 0.6  # of deflated doubling's steps, which come before the deflation
_CORE_SHARE = 0.6  # of the phases, which reach the dense part of π's elimination if it fills in
_DRIVER_BYTES = 2.2e8
_TRIVIAL = 3000  # phases that fit anywhere


@dataclass(frozen=True)
class Plan:
    """Predictions for one solve. Sizes are in bytes, and times in seconds."""

    route: str
    steps: int
    workers: int  # 0 in process
    tile: int | None
    flops: float
    tasks: int
    traffic: float
    blocks: float  # all the dense blocks alive at once
    driver_memory: float
    worker_memory: float
    spilled: float
    result: float
    seconds: float


def plan(job: Job, model: Model, workers: int = 0, memory: float | None = None) -> Plan:
    """Predict a solve in process, or on so many single-threaded workers with `memory` each."""
    if not isinstance(model, FluidModel):
        raise InputError(
            "Only a model without regimes can be planned. docs/questions.md has theirs."
        )
    problem = make_problem(model, **job.solver.keywords)
    small, large = sorted((model.rising.size, model.falling.size))
    machine = Machine(InProcess().cores, memory or _memory_here())
    if workers:
        memory = memory or _memory_here() / workers
        machine = Machine(workers, memory, choose_tiling(large, workers, memory, job.solver.tile))
    route, steps, work, blocks, sparse = (
        _work(job, problem, machine) if small else ("no iteration", 0, Work(), 0.0, _Sparse())
    )
    driver = _DRIVER_BYTES if workers else psutil.Process().memory_info().rss + blocks
    return Plan(
        route=route,
        steps=steps,
        workers=workers,
        tile=machine.tiling.tile if machine.tiling else None,
        flops=work.flops,
        tasks=round(work.tasks) if workers else 0,
        traffic=machine.traffic(work),
        blocks=blocks,
        driver_memory=driver + sparse.size,
        worker_memory=machine.worker_bytes(blocks) if workers else 0.0,
        spilled=machine.spilled(blocks),
        result=16.0 * small * large * bool(blocks),
        seconds=machine.seconds(work, blocks) + sparse.seconds,
    )


@dataclass(frozen=True)
class _Sparse:
    """The part of the work that the driver does itself."""

    seconds: float = 0.0
    size: float = 0.0


def _work(job: Job, problem: Problem, machine: Machine) -> tuple[str, int, Work, float, _Sparse]:
    """The route that is expected to run, its steps, its dense work and blocks, and the rest."""
    model, n = problem.model, problem.model.phases
    small, large = sorted((model.rising.size, model.falling.size))
    fills = fills_in(model.transitions)
    # π is cheap unless the chain fills in, and then the fast routes need only its sign of drift.
    stable = rough_decay_rate(model) > 0 if fills else problem.balance.recurrence == "positive"
    has_law, queue = stable or model.buffer is not None, Queue(problem)
    sparse = _Sparse(2e-6 * n, 150.0 * model.transitions.nnz)
    thin = not fills and stable and model.buffer is None and queue.is_thin
    if thin:
        core, rank = queue.core.model.phases, adi.thin_rank(queue.core)
        seconds = 3 * routes.USUAL_ADI_STEPS * adi.step_seconds(queue.core)
        sparse = _Sparse(sparse.seconds + seconds, sparse.size + core * (2000 + 250 * rank))
        if why_no_psi(job, queue, has_law):
            return adi.ROUTE, routes.USUAL_ADI_STEPS, Work(), 0.0, sparse
    if (thin or not has_law) and routes.suits_adi(problem):
        steps, rank = routes.USUAL_ADI_STEPS, adi.thin_rank(problem)
        sparse = replace(sparse, seconds=sparse.seconds + 2 * steps * adi.step_seconds(problem))
        work = machine.product(small, steps * rank, large) * 2
        return adi.ROUTE, steps, work, 32.0 * small * large, sparse

    route = "adda" if problem.options.method == "auto" else problem.options.method
    options = problem.options
    steps = expected_steps(model, *parameters(model, route, options.alpha, options.beta))
    full: float = steps
    if (fills or thin or not has_law) and routes.suits_deflation(problem):
        route, full = "deflated doubling", _FULL_SHARE * (steps - 1)
    elif not fills and (has_law and not thin or options.entrywise):
        full = steps + 3  # small entries of Ψ settle last
    work = machine.step(small, large) * (full + 0.5 * dense_is_faster(model))
    work += machine.inverse(_CORE_SHARE * n * fills)
    if has_law and not thin:
        for side in [model.rising.size] if model.buffer is None else [small, large]:
            work += machine.product(side, side, side) * (steps + 8) + machine.inverse(side) * 2
        work += Work(waits=400)
    if route in ("cr", "lr"):
        work *= 4
    return route, steps, work, routes.dense_bytes(model), sparse


def _memory_here() -> float:
    from distributed.system import MEMORY_LIMIT

    return float(MEMORY_LIMIT)


def obstacle(
    predicted: Plan,
    memory: float | None,
    driver: float | None,
    out: Path | None,
    spill: Path | None,
) -> str | None:
    """Why a plan cannot run with that memory for each worker and the driver, and those folders."""
    driver = driver or _memory_here()
    if predicted.driver_memory > driver:
        way_out = (
            "Give the driver more memory."
            if predicted.workers
            else "Run it on Dask workers, which share the blocks and spill to disk: use --workers, "
            "--scheduler or `largefluid submit`."
        )
        return f"It needs about {gigabytes(predicted.driver_memory)} of memory in the driver, which has {gigabytes(driver)}. {way_out}"
    if predicted.tile and memory and (least := WORKER_BYTES + 8 * 16 * predicted.tile**2) > memory:
        return (
            f"With tiles of edge {predicted.tile:,} a worker needs at least {gigabytes(least)}, and "
            f"has {gigabytes(memory)}. Choose a smaller tile, or give the workers more memory."
        )
    # Two checkpoints exist for a moment, and each is twice the size of the result.
    stored = predicted.result * (1 if predicted.route == adi.ROUTE else 4)
    for folder, size, what, way_out in [
        (out, stored, "the result and its checkpoints", "Choose another --out, or give --no-psi."),
        (spill, predicted.spilled, "blocks that spill from memory", "Use more workers or nodes."),
    ]:
        if folder and size > (free := _free(folder)):
            return (
                f"It needs about {gigabytes(size)} in {folder} for {what}, and "
                f"{gigabytes(free)} are free. {way_out}"
            )
    return None


def _free(folder: Path) -> float:
    """The free space there. What an interrupted run left counts as free, since it is reused."""
    existing = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    saved = sum(path.stat().st_size for path in folder.glob(".run/checkpoints/*/*.f64"))
    return shutil.disk_usage(existing).free + saved


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{2 if size < 1e10 else 0}f} GB"


def spill_folder() -> Path:
    """Where workers on this machine spill."""
    return Path(os.environ.get("DASK_TEMPORARY_DIRECTORY") or tempfile.gettempdir())


def refuse_if_too_large(
    job: Job, model: Model, out: Path | None, client: Client | None = None, batch: bool = False
) -> None:
    """Raise a ResourceError for a job that cannot run here, on the client, or on its [cluster]."""
    if not isinstance(model, FluidModel) or model.phases <= _TRIVIAL:
        return
    workers, memory, driver, spill = 0, None, None, None
    if batch and job.cluster:
        site = job.cluster
        workers, memory, driver = site.processes, float(site.process_bytes), site.driver_bytes
    elif client:
        found = client.scheduler_info(n_workers=-1)["workers"].values()
        workers = sum(worker["nthreads"] for worker in found)
        memory = min((w["memory_limit"] / w["nthreads"] for w in found), default=0) or None
        spill = spill_folder() if all(w["host"] == "127.0.0.1" for w in found) else None
    if reason := obstacle(plan(job, model, workers, memory), memory, driver, out, spill):
        raise ResourceError(f"This job does not fit. {reason}")
