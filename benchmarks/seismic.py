"""One shot over two layers, in the seismologists' equation q_tt + damping q_t = c² (Δq + source).

The receivers are held against Devito's at the same order. This compares values, and times nothing.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.leapfrog import quiet_devito
from benchmarks.timing import Row, relative
from liftrom.arrays import Array
from liftrom.equations.output_evaluator import OutputEvaluator
from liftrom.solvers.full_order import solve_in_chunks
from liftrom.study.loading import load_study
from liftrom.study.problem import make_problem

STEP, STEPS, EVERY = 2.0, 500, 4
SHOT = {
    "model": {
        "potential": "0",
        "q0": "0",
        "wave_speed": "c",
        "density": "1 / c**2",
        "damping": "0.1*((max(0, -x) + max(0, x - 1000))**2 + (max(0, -y) + max(0, y - 1000))**2)/200**2",
        "source": "(1 - 2*phase**2) * exp(-phase**2) * exp(-((x - 500)**2 + (y - 20)**2)/100)",
        "define": {"c": "1.5 + heaviside(y - 505)", "phase": "pi*0.01*(t - 100)"},
    },
    "grid": {"domain": [[-200, 1200], [-200, 1200]], "points": 139, "boundary": "dirichlet"},
    "time": {"scheme": "leapfrog", "step": STEP, "end": STEP * STEPS, "save_every": EVERY},
    "outputs": {"receivers": {"value": "q", "at": {"from": [0, 20], "to": [1000, 20], "count": 101}}},
}


def our_receivers(order: int) -> Array:
    """The receivers' values, as (receivers, times)."""
    problem = make_problem(load_study(SHOT, [f"grid.order={order}"]))
    equation, space, timeline = problem.equation, problem.space, problem.runs[0].timeline
    q, p = next(solve_in_chunks(equation, space, {}, timeline, np.zeros((2, space.size)), timeline.count))
    return OutputEvaluator(equation, space, problem.outputs).read_run({"q": q, "p": p}, {}, timeline.times)


def devito_receivers(order: int) -> Array:
    devito, reach, nodes = quiet_devito(), order // 2, np.linspace(-190, 1190, 139)
    grid = devito.Grid((139, 139), extent=(1380.0, 1380.0), origin=(-190.0, -190.0), dtype=np.float64)
    u = devito.TimeFunction(name="u", grid=grid, time_order=2, space_order=order)
    c, damping, shape = (devito.Function(name=name, grid=grid) for name in ("c", "damping", "spot"))
    (x, y), pulse = np.ix_(nodes, nodes), devito.Constant(name="pulse", dtype=np.float64)
    depth = np.maximum(abs(nodes - 500) - 500, 0)
    c.data[:], damping.data[:] = np.where(y > 505, 2.5, 1.5), 0.1 * np.add.outer(depth**2, depth**2) / 200**2
    shape.data[:] = np.exp(-((x - 500) ** 2 + (y - 20) ** 2) / 100)
    equation = u.dt2 + damping * u.dtc - c**2 * (u.laplace + pulse * shape)
    operator = devito.Operator([devito.Eq(u.forward, devito.solve(equation, u.forward))])
    phase = np.pi * 0.01 * (STEP * np.arange(STEPS + 1) - 100)
    ricker, found = (1 - 2 * phase**2) * np.exp(-(phase**2)), [np.zeros(101)]
    u.data[1] = STEP**2 / 2 * c.data**2 * shape.data * ricker[0]
    for step in range(1, STEPS + 1):
        now = np.array(u.data[step % 3])
        found += [now[19:120, 21]] if step % EVERY == 0 else []
        # Beyond a Dirichlet end, the field is minus its mirror image.
        mirrored = np.pad(np.pad(now, 1), reach - 1, "reflect", reflect_type="odd")
        u.data_with_halo[step % 3] = np.pad(mirrored, order - reach)
        operator.apply(time_m=step, time_M=step, dt=STEP, pulse=ricker[step])
    return np.transpose(found)


def shot_rows() -> Iterator[Row]:
    for order in (2, 4, 8):
        gap = relative(our_receivers(order), devito_receivers(order))
        yield Row(f"a shot's 101 receivers, order {order}: their gap from Devito's", gap, "", most=1e-6)
