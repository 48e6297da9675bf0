import json
import pickle
import shutil
import threading
import zipfile
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import fsspec
import numpy as np
import pytest

import liftrom as library
from liftrom.store import health
from liftrom.store.catalog import read_catalog
from liftrom.store.chunks import read_arrays, write_array
from liftrom.store.items import Item
from liftrom.store.location import in_memory
from support.command import items, liftrom, results, run_here
from support.processes import closed_port

RELEASED = Path(__file__).parent / "format-1/store.zip"


@contextmanager
def served(folder, listings=False, failing=None, query=""):
    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def list_directory(self, path):
            return super().list_directory(path) if listings else self.send_error(403)

        def send_head(self):
            if not self.path.endswith(query):
                return self.send_error(403)
            return self.send_error(503) if failing and failing in self.path else super().send_head()

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@pytest.fixture(params=["zip", "zipped folder", "http", "file", "fsspec"])
def elsewhere(request, store, tmp_path):
    if request.param == "http":
        with served(tmp_path) as url:
            yield f"{url}/{store.name}/"
    elif request.param == "fsspec":
        (memory := fsspec.filesystem("memory")).put(str(store), f"/{tmp_path.name}", recursive=True)
        yield f"memory://{tmp_path.name}"
        memory.rm(f"/{tmp_path.name}", recursive=True)
    elif request.param == "file":
        yield store.as_uri()
    else:
        folders = [store] if request.param == "zip" else [tmp_path, store.name]
        yield shutil.make_archive(tmp_path / "packed", "zip", *folders)


def test_a_store_reads_the_same_anywhere(elsewhere, store):
    here, there = library.open(store), library.open(library.open(elsewhere))
    assert here.path == store and there.results().equals(here.results())
    assert pickle.loads(pickle.dumps(there.snapshots(mu=0.8))).equals(here.snapshots(mu=0.8))
    np.testing.assert_array_equal(there.rom().predict(mu=0.7).q, here.rom().predict(mu=0.7).q)
    columns = ["finished", "planned"] if elsewhere.startswith("http") else slice(None)
    assert there.summary().loc[:, columns].equals(here.summary().loc[:, columns])


@pytest.mark.parametrize("elsewhere", ["zipped folder", "http"], indirect=True)
def test_commands_read_there_and_refuse_to_write(elsewhere, store, small_study, tmp_path):
    assert results(elsewhere) == results(store)
    (work := tmp_path / "work").mkdir()
    for command, *more in (
        ["summary"],
        ["verify"],
        ["report", "-o", "report.html"],
        ["predict", "-p", "mu=0.7"],
        ["export"],
        ["paraview", "-p", "mu=0.8"],
    ):
        liftrom(command, elsewhere, *more, cwd=work)
    written = set(work.iterdir())
    assert {"report.html", "prediction.zarr", "rom.npz", "fields.xdmf"} <= {path.name for path in written}
    assert "--output" in liftrom("report", elsewhere, cwd=work, code=2).stderr
    assert "only reads" in run_here(small_study, "--store", elsewhere, cwd=work, code=2).stderr
    assert "only reads" in liftrom("export", store, "-o", "memory://rom.npz", cwd=work, code=2).stderr
    assert set(work.iterdir()) == written


def test_a_url_in_a_path_does_not_become_a_folder(small_study, tmp_path, monkeypatch):
    from liftrom.flows import run_study

    monkeypatch.chdir(tmp_path)
    with pytest.raises(library.InputError, match="memory://bucket/a is a URL"):
        run_study(small_study, Path("memory://bucket/a"))
    assert not list(tmp_path.iterdir())


def test_a_released_store_needs_a_zip_or_listings(tmp_path):
    shutil.unpack_archive(RELEASED, tmp_path)
    expected = library.open(tmp_path).results()
    assert len(expected) and library.open(RELEASED).results().equals(expected)
    with served(tmp_path, listings=True) as url:
        assert library.open(url).results().equals(expected)
    with served(tmp_path) as url, pytest.raises(library.LiftromError, match="lists no folders"):
        library.open(url).results()


@pytest.mark.parametrize("lost", ["q/c/0/0", "q/zarr.json"])
def test_damage_is_found_over_http_and_in_a_zip(lost, store, tmp_path):
    name = min(items(store, "runs"))
    (store / name / lost).unlink()
    with served(store) as url:
        for place in (url, shutil.make_archive(tmp_path / "packed", "zip", store)):
            assert [error.item.name for error in health.verify(read_catalog(place))] == [name]
    assert name in items(store)


def test_a_failing_server_is_not_taken_for_an_unfinished_study(store):
    with served(store, failing="results/") as url, pytest.raises(library.LiftromError, match="503"):
        library.open(url).results()


def test_what_is_no_store_is_named(tmp_path):
    (tmp_path / "cut.zip").write_bytes(RELEASED.read_bytes()[:999])
    for name, members in {"two": ["a/zarr.json", "b/zarr.json"], "other": ["notes.txt"]}.items():
        with zipfile.ZipFile(tmp_path / f"{name}.zip", "w") as archive:
            for member in members:
                archive.writestr(member, json.dumps({}))
    with served(tmp_path) as url:
        for place, words in {
            tmp_path / "cut.zip": "cannot be opened",
            tmp_path / "two.zip": "holds a and b",
            tmp_path / "other.zip": "something other",
            tmp_path / "absent.zip": "does not exist",
            f"{url}/absent": "does not exist",
            "unheard://of": "not known",
        }.items():
            with pytest.raises(library.InputError, match=words):
                library.open(place)
    with pytest.raises(library.LiftromError, match="cannot be read"):
        library.open(f"http://127.0.0.1:{closed_port()}/store")


def test_a_store_in_memory_is_written_and_freed():
    with in_memory() as root:
        for name in ("dropped", "kept"):
            (item := Item(root, "runs/a")).begin("a run")
            write_array(item, name, ["node"], np.arange(3.0))
        item.finish(seconds=1)
        assert {name: list(values) for name, values in read_arrays(item).items()} == {"kept": [0, 1, 2]}
    assert item.status == "missing" and not root.exists()


def test_the_query_of_a_url_follows_the_path_of_every_file(store, tmp_path):
    with served(tmp_path, query="?token=a/b/") as url:
        for end in ("?token=a/b/", "/?token=a/b/#top"):
            there = library.open(library.open(f"{url}/{store.name}{end}"))
            assert there.results().equals(library.open(store).results())
        assert pickle.loads(pickle.dumps(there.snapshots(mu=0.8))).q.notnull().all()
        liftrom("verify", there.path)
