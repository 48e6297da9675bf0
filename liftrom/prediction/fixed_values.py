"""A model holds the pull of its fixed nodes, so a new start must leave them where they are."""

from collections.abc import Sequence

from liftrom.arrays import for_point
from liftrom.equations.start import Start
from liftrom.errors import InputError, warn
from liftrom.prediction.batches import Request
from liftrom.spaces.mesh import Mesh


def check_fixed_nodes(request: Request, trained: Sequence[Start]) -> None:
    mesh, equation, worst = request.model.space, request.equation, (0.0, "")
    if not isinstance(mesh, Mesh) or not len(mesh.fixed) or mesh.assembled:
        return
    for point in [*request.points[:: len(request.points) // 8 + 1], request.points[-1]]:
        number = request.start_number(point)
        new, old = request.starts[number].state(mesh, point), trained[number].state(mesh, point)
        for name, parts in equation.shown.items():
            rows = [equation.fields.index(part) for part in parts]
            off = abs(new - old)[rows][:, mesh.fixed].max(axis=0)
            share = off.max() / (max(abs(new[rows]).max(), abs(old[rows]).max()) or 1)
            cause = (
                f"{name}0: at the fixed node {mesh.fixed[off.argmax()]} it is {off.max():.3g} from the "
                f"value at which the model holds that node{for_point(point)}. Keep that value, or run a "
                "study with this start."
            )
            worst = max(worst, (share, cause))
    if worst[0] > 1e-2:
        raise InputError(worst[1])
    if worst[0] > 1e-4:
        warn(worst[1])
