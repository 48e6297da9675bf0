import pytest

from mixtures.checks import check
from mixtures.features import FEATURES, choose, draw

HARD = [
    "schrodinger quadrilaterals shaken moving_trap three_windows value batch",
    "two_fields quadrilaterals shaken graded viscosity leapfrog balanced receivers predicted",
    "solid biquadratic pulled kirchhoff graded rayleigh body_force balanced exported",
    "two_fields crossed pumped heavy psd",
    "lumped fixed mass_sum travelling leapfrog psd",
    "absorbing pumped heavy from_file leapfrog three_windows receivers function",
    "plane clamped membrane graded batch",
    "consistent own_sites heavy balanced exported",
    "pumped spdeim",
]
"""Mixtures that are too rare to be left to chance."""


@pytest.mark.parametrize("key", [*range(8), *HARD])
def test_a_mixture_matches_its_independent_solution_and_keeps_its_balance(key, tmp_path):
    assert check(draw(key, tmp_path), tmp_path)


def test_the_studies_of_make_validate_take_every_feature():
    taken = {feature for number in range(200) for feature in choose(number).items()}
    assert taken == {(group, name) for group, rows in FEATURES.items() for name in rows}
