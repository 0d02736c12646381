"""What a job will need, told before any dense work, and the refusal of one that cannot fit."""

from __future__ import annotations

import os
import shutil
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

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
from .evaluation import Model, why_no_psi
from .job import Job

if TYPE_CHECKING:
    from distributed import Client

_FULL_SHARE = 0.5  # of deflated doubling's steps, which come before the deflation
_CORE_SHARE = 0.6  # of the phases, which reach the dense part of π's elimination if it fills in
_DRIVER_BYTES = 1.5e8
_START_SECONDS = 1.5  # to import, and as long again to start workers
_LAW_WAITS = 300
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


@dataclass(frozen=True)
class _Route:
    """The dense work and blocks of a route, and the time and memory of the driver's sparse work."""

    name: str = "no iteration"
    steps: int = 0
    work: Work = field(default_factory=Work)
    blocks: float = 0.0
    seconds: float = 0.0
    memory: float = 0.0


def plan(job: Job, model: Model, workers: int = 0, memory: float | None = None) -> Plan:
    """Predict a solve in process, or on so many single-threaded workers with `memory` each."""
    if not isinstance(model, FluidModel):
        raise InputError("A model with regimes cannot be planned. docs/questions.md has its costs.")
    small, large = sorted((model.rising.size, model.falling.size))
    machine = Machine(InProcess().cores, _memory_here())
    if workers:
        memory = memory or _memory_here() / workers
        machine = Machine(workers, memory, choose_tiling(large, workers, memory, job.solver.tile))
    route = _route(job, make_problem(model, **job.solver.keywords), machine) if small else _Route()
    driver = _DRIVER_BYTES + route.memory + 150.0 * model.transitions.nnz
    return Plan(
        route=route.name,
        steps=route.steps,
        workers=workers,
        tile=machine.tiling.tile if machine.tiling else None,
        flops=route.work.flops,
        tasks=round(route.work.tasks) if workers else 0,
        traffic=machine.traffic(route.work),
        blocks=route.blocks,
        driver_memory=driver if workers else driver + route.blocks,
        worker_memory=machine.worker_bytes(route.blocks) if workers else 0.0,
        spilled=machine.spilled(route.blocks),
        result=16.0 * small * large * bool(route.blocks),
        seconds=_START_SECONDS * (2 if workers else 1)
        + route.seconds
        + machine.seconds(route.work, route.blocks),
    )


def _route(job: Job, problem: Problem, machine: Machine) -> _Route:
    """The route that is expected to run. π is computed only if that is cheap."""
    model, queue = problem.model, Queue(problem)
    fills = fills_in(model.transitions)
    stable = rough_decay_rate(model) > 0 if fills else problem.balance.recurrence == "positive"
    has_law = stable or model.buffer is not None
    if fills or not (stable and model.buffer is None and queue.is_thin):
        return _with_psi(problem, machine, fills, dense_law=has_law)
    core, steps = queue.core, routes.USUAL_ADI_STEPS
    left_out = why_no_psi(job, queue, has_law)
    route = _Route(adi.ROUTE, steps) if left_out else _with_psi(problem, machine, False, False)
    return replace(
        route,
        seconds=route.seconds + 2e-6 * model.phases + 2 * steps * adi.step_seconds(core),
        memory=core.model.phases * (2000 + 250 * adi.thin_rank(core)),
    )


def _with_psi(problem: Problem, machine: Machine, fills: bool, dense_law: bool) -> _Route:
    model, options = problem.model, problem.options
    small, large = sorted((model.rising.size, model.falling.size))
    if not dense_law and routes.suits_adi(problem):
        steps = routes.USUAL_ADI_STEPS
        work = machine.product(small, steps * adi.thin_rank(problem), large) * 2
        seconds = 2 * steps * adi.step_seconds(problem)
        return _Route(adi.ROUTE, steps, work, 32.0 * small * large, seconds)

    name = "adda" if options.method == "auto" else options.method
    steps = expected_steps(model, *parameters(model, name, options.alpha, options.beta))
    if not fills and (dense_law or options.entrywise):
        steps += 2  # Ψ has small entries, which settle last
    cost = 4.0 * steps if name in ("cr", "lr") else steps
    if (fills or not dense_law) and routes.suits_deflation(problem):
        name, cost = "deflated doubling", _FULL_SHARE * steps
    work = machine.step(small, large) * (cost + 0.5 * dense_is_faster(model))
    work += machine.inverse(_CORE_SHARE * model.phases * fills)
    if dense_law:
        for side in [model.rising.size] if model.buffer is None else [small, large]:
            work += machine.product(side, side, side) * (steps + 8) + machine.inverse(side) * 2
        work += Work(waits=_LAW_WAITS)
    return _Route(name, steps, work, routes.dense_bytes(model) * (1.25 if dense_law else 1))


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
        needed, there = gigabytes(predicted.driver_memory), gigabytes(driver)
        return f"It needs about {needed} of memory in the driver, which has {there}. {way_out}"
    if predicted.tile and memory and (least := WORKER_BYTES + 8 * 16 * predicted.tile**2) > memory:
        return (
            f"With tiles of edge {predicted.tile:,} a worker needs at least {gigabytes(least)}, "
            f"and has {gigabytes(memory)}. Choose a smaller tile, or give it more memory."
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
        from ..linalg.tiled import resources

        workers, memory = resources(client)
        spill = spill_folder() if all("//127.0.0.1:" in w for w in client.nthreads()) else None
    if reason := obstacle(plan(job, model, workers, memory), memory, driver, out, spill):
        raise ResourceError(f"This job does not fit. {reason}")
