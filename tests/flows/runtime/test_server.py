import os
import signal
import socket
import sqlite3
import subprocess
import sys
import textwrap
import urllib.request
from contextlib import ExitStack, closing

from liftrom.flows.runtime.environment import loopback_without_proxy
from support.command import liftrom, wait_for
from support.loopback import unused_proxy, watch_addresses
from support.processes import assert_all_end, background, closed_port

FLOW = """
from liftrom.flows.runtime.server import prefect_server

with prefect_server() as server:
    from prefect import flow, get_run_logger, task

    @task
    def step():
        get_run_logger().info("a step")

    @flow
    def steps():
        with prefect_server() as inner:
            assert inner.url.rstrip("/") == server.url and not inner.child
        for _ in range(40):
            step()

    server.wait()
    steps()
"""

# With no guard for __main__, as users write it.
LONG_TASK = """
import pathlib, time
from liftrom.flows.runtime.cluster import ClusterChoice, dask_client
from liftrom.flows.runtime.server import prefect_server
from liftrom.flows.runtime.workers import Pool

def linger():
    pathlib.Path("running").touch()
    time.sleep(600)

with prefect_server() as server, dask_client(ClusterChoice(1)) as client:
    server.wait()
    next(Pool(client).map(lambda _: linger(), [0], "linger"))
"""


def test_two_runs_on_a_fresh_home_record_every_task_and_log_behind_a_proxy(tmp_path):
    """The second is in an event loop, as in Jupyter."""
    in_loop = f"import asyncio\nasync def cell():{textwrap.indent(FLOW, '    ')}\nasyncio.run(cell())"
    with ExitStack() as stack:
        proxy = stack.enter_context(unused_proxy())
        environment = os.environ | proxy | {"PREFECT_HOME": str(tmp_path / "home")}
        socks = {"ALL_PROXY": proxy["HTTP_PROXY"].replace("http", "socks5")}
        runs = [
            stack.enter_context(background("python", "-c", code, env=environment | more))
            for code, more in ((FLOW, socks), (in_loop, {}))
        ]
        for run in runs:
            assert run.wait() == 0 and not run.output(), run.output()
    with closing(sqlite3.connect(tmp_path / "home/prefect.db")) as database:
        assert database.execute("select state_type from task_run").fetchall() == [("COMPLETED",)] * 80
        assert database.execute("select count(*) from log where message = 'a step'").fetchone() == (80,)


def test_a_script_keeps_to_loopback_and_nothing_outlives_it(tmp_path, tmp_path_factory):
    watching, log = watch_addresses(tmp_path_factory.mktemp("watch"))
    own = dict.fromkeys(("flows.py", "tasks.py"), "raise SystemExit")
    for name, text in {"script.py": LONG_TASK, **own}.items():
        (tmp_path / name).write_text(text)
    environment = os.environ | watching | {"TMPDIR": str(tmp_path)}
    with background("python", "script.py", cwd=tmp_path, env=environment) as run:
        wait_for(lambda: (tmp_path / "running").exists() or run.poll())
        assert not run.output()
        family = run.children(recursive=True)
        run.send_signal(signal.SIGTERM)
        assert_all_end(family)
    assert set(log.read_text().split()) - {"::1"} == {"127.0.0.1"}


def test_a_profiles_server_is_used_and_none_is_set_up(tmp_path):
    url = f"http://127.0.0.1:{closed_port()}/api"
    (tmp_path / "profiles.toml").write_text(f'active = "own"\n[profiles.own]\nPREFECT_API_URL = "{url}"')
    environment = os.environ | {"PREFECT_HOME": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", FLOW], env=environment, capture_output=True, text=True)
    assert f"LiftromError: The Prefect server at {url} cannot be reached" in done.stderr
    assert not (tmp_path / "prefect.db").exists()


def test_the_users_proxy_still_serves_other_hosts(monkeypatch):
    monkeypatch.delenv("no_proxy", raising=False)
    monkeypatch.setenv("NO_PROXY", "intranet.test")
    monkeypatch.setenv("HTTP_PROXY", "http://127.0.0.1:1")
    before = dict(os.environ)
    with loopback_without_proxy():
        hosts = ("127.0.0.1:4200", "localhost", "intranet.test", "other.test")
        assert [urllib.request.proxy_bypass_environment(host) for host in hosts] == [True, True, True, False]
    assert dict(os.environ) == before


def test_a_busy_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as busy:
        assert "--port" in liftrom("ui", "--port", busy.getsockname()[1], code=2).stderr
