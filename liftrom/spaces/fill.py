"""How large the factors of a mesh's matrices will be, estimated before any is made."""

import numpy as np
from scipy import sparse

from liftrom.spaces.mesh import Mesh

_LEAF = 64


def factor_entries(mesh: Mesh) -> float:
    """The entries of one triangular factor. In trials the estimate was 0.6 to 3 times the true number.

    Nested dissection would cut the mesh in halves, and these in halves again. Each cut of s unknowns, in a
    part with b neighbours, fills s²/2 + s b entries. One half stands for all those of its level. Without
    positions, the unknowns are halved in their own order.
    """
    links = sparse.csr_array(abs(mesh.stiffness) + abs(mesh.mass))[:: mesh.components, :: mesh.components]
    positions = mesh.body.points if mesh.axis_names else np.arange(links.shape[0])[:, None]
    part, copies, entries = np.arange(links.shape[0]), 1, 0.0
    while len(part) > _LEAF:
        reached = np.unique(links[part].indices)
        cuts = []
        for along in positions[part].T:
            low, high = np.array_split(part[np.argsort(along, kind="stable")], 2)
            sides = (np.intersect1d(links[a].indices, b).size for a, b in ((low, high), (high, low)))
            cuts.append((min(sides), high if copies.bit_length() % 2 else low))
        cut, half = min(cuts, key=lambda entry: entry[0])
        entries += copies * cut * (cut / 2 + len(np.setdiff1d(reached, part)))
        part, copies = half, 2 * copies
    return (entries + links.nnz / 2) * mesh.components**2
