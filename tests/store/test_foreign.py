"""Stores and exported models that someone has altered, checksums and all.

LIFTROM_ALTERATIONS multiplies the number of random cases, for a longer search by hand.
"""

import json
import os
import random
import shutil
import time
from contextlib import suppress
from pathlib import Path

import google_crc32c
import numpy as np
import pytest
import scipy.io

import liftrom as library
from liftrom.flows import run_study
from liftrom.report.page import write_report
from liftrom.store.items import Item, digest
from liftrom.symbolic import effort
from support.command import items, liftrom, run_here
from support.models import line

pytestmark = pytest.mark.filterwarnings("ignore")
SCALE = int(os.environ.get("LIFTROM_ALTERATIONS", 1))
COMMON = """
time = { step = 0.05, end = 1, step_error = false }
parameters = { train.mu = [0.5, 1.0], test.mu = 0.8 }
reduce = { ranks = [4], methods = ["cubature", "lifted"] }
outputs = { pair = { value = "q", at = [1, 2] }, peak = { max = "q" } }
model = { potential = "mu * q^4 / 4", q0 = "2 * exp(-(x - 2)^2)" }
"""
SPACES = {
    "grid": 'grid = { domain = [0, 4], points = 24, boundary = "dirichlet", grid_error = false }',
    "matrices": 'matrices = { stiffness = "K.mtx", coordinates = "x.npy" }',
}
ODD = [None, True, -1, 0, 3, 10**9, 10**30, 0.5, 1e300, "", "q", "\0", "..", [], [[]], [7], {}, {"a": 1}]
ODD += ["../mine", "runs/../../mine", "../../../mine", "../../../../mine"]
SLOW = "tanh(" * 40 + "sqrt(q)" + ")" * 40


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """For each space, a folder with a study, its store and its exported models."""
    folders = {}
    for name, space in SPACES.items():
        folder = folders[name] = tmp_path_factory.mktemp(name)
        scipy.io.mmwrite(folder / "K.mtx", line(24).stiffness_rows(slice(None)))
        np.save(folder / "x.npy", np.linspace(0, 4, 24))
        (folder / "study.toml").write_text(COMMON + space)
        run_here(folder / "study.toml", "--store", folder / "store")
        for method in ("cubature", "lifted"):
            library.open(folder / "store").rom(method).export(folder / f"{method}.npz")
    return folders


@pytest.fixture
def study(originals):
    return originals["grid"] / "study.toml"


def copied(original, folder):
    """The store, and beside it a user's own zarr array that nothing may touch."""
    shutil.copytree(original / "store" / min(items(original / "store", "runs")), folder / "mine")
    return shutil.copytree(original / "store", folder / "store")


def outside(store):
    """All that lies beside the store."""
    paths = [path for top in store.parent.iterdir() if top != store for path in (top, *top.rglob("*"))]
    return {path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in paths}


def alter(tree, rng):
    """Change one place in nested JSON, and say how."""
    place, key = [], None
    while tree:
        place.append(key := rng.choice(list(tree) if isinstance(tree, dict) else range(len(tree))))
        if not (isinstance(tree[key], dict | list) and tree[key] and rng.random() < 0.85):
            break
        tree = tree[key]
    old, blow = tree[key], rng.random()
    if blow < 0.2:
        del tree[key]
        return f"{place} removed"
    if blow < 0.35 and isinstance(tree, dict):
        tree[key := rng.choice(["new", "../mine"])] = old
    elif blow < 0.6 and type(old) is int:
        tree[key] = old + rng.choice([-1, 1, 50])
    else:
        tree[key] = rng.choice(ODD)
    return f"{place}: {key} = {tree[key]!r:.50}"


def rewrite(file, change):
    """Change a zarr.json, and forge the checksum that covers it."""
    said = change(group := json.loads(file.read_text()))
    if isinstance(attributes := group.get("attributes"), dict) and "catalog" in attributes:
        attributes["checksum"] = digest(attributes["catalog"])
    file.write_text(json.dumps(group))
    return said


def reseal(store, name):
    def seal(group):
        attributes = group["attributes"]
        attributes["checksum"] = Item(store, name)._checksum(attributes.get("facts"), attributes["arrays"])

    with suppress(library.LiftromError, KeyError, TypeError, ValueError):  # There may be nothing to seal.
        rewrite(store / name / "zarr.json", seal)


def alter_catalog(store, rng):
    return rewrite(store / "zarr.json", lambda group: alter(group["attributes"]["catalog"], rng))


def alter_item(store, rng):
    def change(group):
        if rng.random() < 0.3:
            group["attributes"] |= {
                "status": "partial",
                "progress": {"done": 3, "seconds": 0, "time_chunk": 3},
            }
        return alter(group["attributes"], rng)

    said = rewrite(store / (name := rng.choice(sorted(items(store)))) / "zarr.json", change)
    reseal(store, name)
    return f"{name}: {said}"


def alter_array(store, rng):
    file, *others = rng.sample(sorted(store.glob("*/*/*/zarr.json")), 2)
    if (blow := rng.random()) < 0.4:
        shutil.rmtree(file.parent)
        said = shutil.copytree(others[0].parent, file.parent) and f"replaced by {others[0].parent}"
    elif blow < 0.55:
        chunk = next(path for path in file.parent.glob("c/**/*") if path.is_file())
        content = bytearray(chunk.read_bytes()[:-4])
        content[place := rng.randrange(len(content))] ^= 0xFF
        chunk.write_bytes(content + google_crc32c.value(bytes(content)).to_bytes(4, "little"))
        said = f"byte {place} flipped"
    else:
        key, value = rng.choice(
            [("shape", [10**12] * 2), ("shape", [2, 2]), ("data_type", "O"), (None, None)]
        )
        said = rewrite(file, lambda own: own.update({key: value}) or value if key else alter(own, rng))
    reseal(store, "/".join(file.parts[-4:-2]))
    return f"{file.parent}: {said}"


def alter_link(store, rng):
    path = rng.choice(sorted(store.glob("/".join("*" * rng.randint(1, 4)))))
    kind = rng.choice(["copy", "mine", "hard", "dangling", "loop", "pipe"])
    path.rename(moved := store.parent / "moved")
    if kind == "pipe":
        os.mkfifo(path)
    elif kind == "hard":
        shutil.copytree(moved, path, copy_function=os.link) if moved.is_dir() else os.link(moved, path)
    else:
        path.symlink_to({"copy": moved, "loop": path}.get(kind, store.parent / kind))
    if rng.random() < 0.5:  # So that the next run has something to write.
        for file in (path / "zarr.json", moved / "zarr.json")[kind != "hard" :]:
            if file.is_file():
                file.write_text(file.read_text().replace('"finished"', '"partial"'))
    return f"{path}: {kind}"


def attempt(said, action):
    """It works, or else ends in liftrom's own error, and either soon."""
    began = time.process_time()
    try:
        action()
    except library.LiftromError as error:
        assert 20 < len(str(error)) < 1500, said
    except Exception as error:
        raise AssertionError(said) from error
    assert time.process_time() - began < 60, said  # Far above any compiling, to catch only a hang.


def use(rom):
    rom.predict(mu=0.7).load()
    rom.predict_many([{"mu": 0.7}], probes=[1], all_outputs=True)


def read_everything(store, said, rng):
    method = rng.choice(["cubature", "lifted"])
    for query in (
        lambda opened: (opened.summary(), opened.results(), opened.verdict()),
        lambda opened: (opened.outputs(), opened.outputs(method)),
        lambda opened: (opened.snapshots(mu=0.8).load(), opened.basis().load(), opened.singular_values()),
        lambda opened: (opened.fields(method, mu=0.8).load(), opened.energies(method, mu=0.8).load()),
        lambda opened: use(opened.rom(method)),
    ):
        attempt(said, lambda query=query: query(library.open(store)))
    if rng.random() < 0.1:
        attempt(said, lambda: write_report(store))
    for command in ("results", "summary", "verify"):
        liftrom(command, store, code=(0, 1, 2))


@pytest.mark.parametrize(
    ("alteration", "count"), [(alter_catalog, 12), (alter_item, 6), (alter_array, 6), (alter_link, 8)]
)
def test_an_altered_store_changes_nothing_outside_and_fails_clearly(
    alteration, count, originals, tmp_path, monkeypatch
):
    monkeypatch.setattr("liftrom.flows.study._write_report", lambda root: None)  # It takes most of a run.
    for seed in range(count * SCALE):
        rng = random.Random(seed)
        original = originals[rng.choice(list(originals))]
        store = copied(original, tmp_path / str(seed))
        said = f"seed {seed}: {alteration(store, rng)}"
        before = outside(store)
        read_everything(store, said, rng)
        attempt(said, lambda: run_study(original / "study.toml", store, workers=0))  # noqa: B023
        assert outside(store) == before, said
        shutil.rmtree(store.parent)


def altered_array(values, rng):
    return rng.choice(
        [
            lambda: values[:-1],
            lambda: values[..., :-1],
            lambda: values[..., :1],
            lambda: values.T[None],
            lambda: np.concatenate([values, values]),
            lambda: values[::-1],
            lambda: values + np.int64(10**6),
            lambda: -values,
            lambda: values * np.nan,
            lambda: values * 1j,
            lambda: values.astype(str),
            lambda: values.astype(np.int8),
            lambda: np.float64(1),
        ]
    )()


def saved(original, path, change):
    arrays = dict(np.load(original))
    said = change(header := json.loads(str(arrays.pop("header"))), arrays)
    np.savez(path, header=json.dumps(header), **arrays)
    return said


def test_an_altered_model_is_refused_as_it_is_loaded_or_else_predicts(originals, tmp_path):
    def change(header, arrays):
        if (blow := rng.random()) < 0.5:
            return alter(header, rng)
        values = arrays.pop(name := rng.choice(sorted(arrays)))
        if blow < 0.9:
            arrays[name] = altered_array(np.atleast_1d(values), rng)
        return f"{name}: {arrays.get(name)!r:.200}"

    files = [file for folder in originals.values() for file in sorted(folder.glob("*.npz"))]
    files += sorted(Path(__file__).parent.glob("format-*/model.npz"))
    for seed in range(80 * SCALE):
        rng = random.Random(seed)
        said = f"seed {seed}: {saved(rng.choice(files), tmp_path / 'rom.npz', change)}"
        attempt(said, lambda: use(library.load_rom(tmp_path / "rom.npz")))
    assert list(tmp_path.iterdir()) == [tmp_path / "rom.npz"]


@pytest.mark.parametrize("place", ["statement", "starts", "format 1"])
def test_an_expression_that_would_take_for_ever_is_refused(place, originals, tmp_path, monkeypatch):
    def change(header, _):
        if place == "statement":
            header["statement"]["potential"]["expression"] = SLOW
        elif place == "starts":
            header["starts"][0]["q0"] = SLOW.replace("(q)", "(x)")
        else:
            header["system"]["nodal_energy"] = SLOW

    monkeypatch.setattr(effort, "MAX_SECONDS", 0.2)
    released = Path(__file__).parent / "format-1/model.npz"
    saved(released if place == "format 1" else originals["grid"] / "lifted.npz", tmp_path / "rom.npz", change)
    with pytest.raises(library.InputError, match=r"rom.npz .*algebra takes longer"):
        library.load_rom(tmp_path / "rom.npz")


def test_a_deep_expression_that_is_quick_to_read_is_quick_to_use(originals, tmp_path):
    def change(header, _):
        header["starts"][0]["q0"] = "tanh(" * 40 + "x" + ")" * 40

    saved(originals["grid"] / "lifted.npz", tmp_path / "rom.npz", change)
    assert library.load_rom(tmp_path / "rom.npz").predict(mu=0.7).q.notnull().all()


def test_a_run_refuses_a_link_and_names_it(study, tmp_path):
    store = copied(study.parent, tmp_path)
    shutil.rmtree(link := store / min(items(store, "results")))
    link.symlink_to(tmp_path / "mine")
    before = outside(store)
    assert f"{link} is a symbolic link" in run_here(study, "--store", store, code=2).stderr
    assert outside(store) == before


def test_a_store_of_links_to_files_is_read_and_may_itself_be_a_link(study, tmp_path):
    """Tools such as git-annex keep files so."""
    linked = shutil.copytree(study.parent / "store", tmp_path / "annex", copy_function=os.symlink)
    assert library.open(linked).results().equals(library.open(study.parent / "store").results())
    liftrom("verify", linked)
    (tmp_path / "link").symlink_to(copied(study.parent, tmp_path))
    assert "Nothing to compute" in run_here(study, "--store", tmp_path / "link").stderr


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda catalog: catalog["items"].update({"../mine": "x"}), "'../mine', which is not inside"),
        (lambda catalog: catalog["runs"][1].update(new=1), "catalog.runs[1] has the unknown key 'new'"),
        (lambda catalog: catalog["roms"][0].update(rank="4"), "rank is '4', but must be a whole number"),
        (lambda catalog: catalog.pop("space"), "catalog lacks space"),
    ],
)
def test_a_catalog_that_is_not_as_declared_is_named_and_a_run_rewrites_it(change, words, study, tmp_path):
    store = copied(study.parent, tmp_path)
    rewrite(store / "zarr.json", lambda group: change(group["attributes"]["catalog"]))
    before = outside(store)
    assert words in liftrom("verify", store, code=1).stderr
    assert "Nothing to compute" in run_here(study, "--store", store, "--until", "bases").stderr
    liftrom("verify", store)
    assert outside(store) == before


def test_a_wrong_call_is_not_blamed_on_the_store(study):
    store = library.open(study.parent / "store")
    with pytest.raises(TypeError):
        store.rom(rang=4)
    with pytest.raises(library.InputError, match="one number"):
        store.snapshots(mu=[0.5, 1])
