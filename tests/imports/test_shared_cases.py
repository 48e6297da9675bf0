"""The folders of ../shared/cases, taken as far as the checks before a run. Absent ones are skipped."""

import re

import numpy as np
import pytest

from liftrom.errors import InputError
from support.problems import checked, snapshots
from support.shared_data import FOLDER

CASES = FOLDER.with_name("cases")
REFUSED = {
    "beam-massless-rotations": "condense",
    "learn-firstzero": "first snapshot .* all zero, and the field jumps",
    "slip-fraction": '"1/20"',
    "slip-implicit-product": r"\* is missing: write mu \*",
    "slip-python-true": "false in lower case",
    "slip-u-for-q": "field is called q",
}
DOUBTED = {
    "grid-damped-0.1": "loses energy .* damping of about 0.1 ",
    "learn-forced-0.5": "source is missing",
    "learn-graded-mesh": r"uneven.*\[matrices\] mass",
    "learn-momentum-moving": "velocities are .* momenta",
    "start-first-step-missing": "q0: .* off the first snapshot .* t = 0.2",
    "start-p0-left-out": "p0: it is 0, but .* starts with a velocity",
    "start-q0-disagrees": "q0: it is 20% off",
}
AT_REST = ("learn-noise1e-2", "real-wave-mat")
SOLVED = (
    "beam-weights-zero",
    "comsol-2d-start",
    "craig-bampton",
    "csv-start-descending",
    "elastic-vector-start",
    "real-ansys",
    "stiff-support",
)
AS_THE_TWIN = ("comsol-two", "dedalus-sets", "elastic-vtu-series", "grid-restart")


@pytest.mark.parametrize("name", [*REFUSED, *DOUBTED, *AT_REST, *SOLVED, *AS_THE_TWIN])
def test_a_case_has_its_right_outcome(name):
    if not (folder := CASES / name).is_dir():
        pytest.skip("../shared/cases is absent")
    if name in REFUSED:
        with pytest.raises(InputError, match=REFUSED[name]):
            checked(folder / "study.toml")
        return
    problem = checked(folder / "study.toml")[0]
    if name in DOUBTED:
        assert len(problem.doubts) == 1 and re.search(DOUBTED[name], problem.doubts[0])
        assert not checked(folder / "twin.toml")[0].doubts
        return
    q, p = snapshots(problem, chunk=500)
    assert not problem.doubts
    if name in AT_REST:
        assert not p[0].any()
    else:
        is_solved = name in SOLVED
        right = np.load(folder / "truth.npy") if is_solved else snapshots(checked(folder / "twin.toml")[0])[0]
        assert np.linalg.norm(q - right) < 1e-6 * np.linalg.norm(right)
