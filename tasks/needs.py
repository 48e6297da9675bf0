"""What a plan asks of the disk and the workers, and whether they have it."""

import math
import shutil
from collections import Counter
from pathlib import Path

from liftrom.errors import InputError
from liftrom.spaces.mesh import Mesh
from liftrom.store.location import Location, stored_bytes
from liftrom.tasks.jobs import STAGES, Job
from liftrom.tasks.plan import Plan


def size(count: float) -> str:
    """Bytes, as --memory-limit takes them."""
    power = min(int(math.log10(max(count, 1)) // 3), 5)
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}".replace("1e+03", "1000")


def _free_disk(path: Location) -> int:
    assert isinstance(path, Path)
    return shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists())).free


def _disk(plan: Plan, jobs: list[Job]) -> float:
    """Before compression. An item that is begun already has some of its room."""
    written = sum(stored_bytes(job.item.folder) or 0 for job in jobs)
    scratch = plan.budget.scratch if any(job.stage == "bases" for job in jobs) else 0
    return max(0, sum(job.bytes for job in jobs) + scratch - written)


def describe(plan: Plan, jobs: list[Job], workers: int) -> str:
    problem, budget, lines = plan.problem, plan.budget, []
    counted = "unknowns" if isinstance(problem.space, Mesh) and problem.space.components > 1 else "nodes"
    lines.append(f"Study:   {problem.name}, {problem.space.size:,} {counted}, {len(plan.runs):,} runs")
    lines.append(f"Store:   {plan.catalog.root}")
    lines.append("Tasks:")
    for stage in STAGES:
        kinds = Counter(job.item.name.split("/")[0] for job in jobs if job.stage == stage)
        listed = ", ".join(f"{kind}: {count}" for kind, count in kinds.items()) or "nothing"
        planned = sum(job.stage == stage for job in plan.jobs.values())
        lines.append(f"  {stage:<11} {kinds.total()} of {planned} to do ({listed})")
    if problem.outputs and problem.keeps_snapshots:
        lines.append("  The outputs of each run are added when it is finished.")
    if problem.ranges:
        lines.append(f"  This is one round. The search adds more, up to {problem.max_runs} runs in all.")
    elif plan.catalog.tolerance:
        lines.append("  The search for the tolerance adds evaluations as it goes.")
    lines.append(
        f"Blocks:  {budget.blocks[0].stop:,} rows, {budget.time_chunk(problem.runs[0])} times a chunk"
    )
    lines.append(
        f"Disk:    {size(_disk(plan, jobs))} uncompressed, of {size(_free_disk(plan.catalog.root))} free"
    )
    lines.append(f"Memory:  {workers} workers of {size(budget.limit)}; each needs at least")
    return "\n".join(lines + [f"  {size(need):>9} for {stage}" for stage, need in budget.needs().items()])


def check_fits(plan: Plan, jobs: list[Job]) -> None:
    timeline, budget, problems = plan.runs[0].timeline, plan.budget, []
    stage, need = max(budget.needs().items(), key=lambda pair: pair[1])
    if need > budget.limit:
        fewer = "use fewer nodes"
        if budget.needs()["full model"] > budget.limit:  # Leaving out a later stage would not help.
            stage = "full model" if stage == "the error of the step" else stage
            if isinstance(mesh := plan.problem.space, Mesh) and mesh.site_sets:
                fewer = "use a coarser mesh, since this one is too large to factor"
        way_out = (
            f"leave {method} out of [reduce] methods"
            if (method := stage.partition(",")[0]) in plan.catalog.methods
            else "set [time] step_error = false"
            if stage == "the error of the step"
            else fewer
            if stage == "full model"
            else "use fewer nodes or a lower rank, or set [reduce] estimate = false"
        )
        problems.append(
            f"a worker needs {size(need)} of memory for {stage}, but its limit is {size(budget.limit)}. "
            f"Give --memory-limit {size(1.05 * need).replace(' ', '')} "
            f"(with fewer --workers if need be), or {way_out}."
        )
    if (disk := _disk(plan, jobs)) > (free := _free_disk(plan.catalog.root)):
        every = timeline.save_every * math.ceil(1.2 * disk / max(free, 1))
        sparser = (
            f"Set [time] save_every = {every}, or give"
            if every < timeline.save_every * timeline.count
            else "Give"
        )
        problems.append(
            f"it needs {size(disk)} of disk space, but {plan.catalog.root} has {size(free)} free. "
            f"{sparser} a --store on a larger disk, or use fewer nodes or parameter points."
        )
    if problems:
        raise InputError(f"{plan.problem.origin} does not fit: " + " Also, ".join(problems))
