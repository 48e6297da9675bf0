"""The program that runs meshio, with time and memory in proportion to each file.

It takes a line of JSON, [path, format], and answers with a line that gives a length, and an .npz that long.
"""

import io
import json
import sys
import time
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import meshio
import numpy as np


def _limit(size: int) -> None:
    """As far as the system allows."""
    with suppress(ImportError, OSError, ValueError):
        import resource

        def lower(kind: int, limit: int) -> None:
            resource.setrlimit(kind, (limit, resource.getrlimit(kind)[1]))

        lower(resource.RLIMIT_CORE, 0)
        lower(resource.RLIMIT_CPU, int(time.process_time()) + 3 + size // 200_000)
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        lower(resource.RLIMIT_AS, used + 2**28 + 100 * size)


def _arrays(path: str, kind: str) -> dict[str, Any]:
    _limit(Path(path).stat().st_size)
    with redirect_stdout(said := io.StringIO()), redirect_stderr(said):
        # meshio.read would print the cause of a failure, and exit.
        mesh = meshio._helpers.reader_map[kind](path)
    if any(sign in said.getvalue() for sign in ("not closed", "corrupt")):
        raise ValueError(" ".join(said.getvalue().split()))
    arrays = {"points": mesh.points}
    arrays |= {f"cells {n} {b.type}": b.data for n, b in enumerate(mesh.cells) if "poly" not in b.type}
    arrays |= {f"nodal {name}": values for name, values in mesh.point_data.items()}
    arrays |= {f"whole {name}": values for name, values in mesh.field_data.items()}
    return {key: v for key, v in arrays.items() if key == "points" or np.asarray(v).dtype.kind in "biuf"}


def main() -> None:
    for line in sys.stdin:
        try:
            np.savez(answer := io.BytesIO(), **_arrays(*json.loads(line)))
        except Exception as error:  # On damaged bytes, meshio raises nearly every kind there is.
            np.savez(answer := io.BytesIO(), fault=str(error)[:200] or type(error).__name__)
        sys.stdout.buffer.writelines([b"%d\n" % answer.tell(), answer.getvalue()])
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
