"""Other people's files, which lie beside the checkout and are no part of it."""

import pytest

from support.command import REPOSITORY

FOLDER = REPOSITORY.parent / "shared" / "data"


def shared_file(name):
    if not FOLDER.is_dir():
        pytest.skip("../shared/data is absent")
    return FOLDER / name
