import _thread
import signal
import subprocess
import threading

import pytest

from liftrom.tasks.interruption import THREAD_NAME, interruptibly
from support.command import BIN, items, liftrom, wait_for

# One call of the kernel would take many minutes, so only a process that does not wait for it ends in time.
ENDLESS = """
model = { potential = "mu * q^4 / 4", q0 = "2 * exp(-x^2 - 2 * (y - 0.3)^2)" }
grid = { domain = [[-5, 5], [-4, 4]], points = [240, 200], boundary = ["periodic", "dirichlet"] }
time = { step = 0.001, end = 10000, save_every = 5000000 }
parameters.train.mu = 0.5
outputs.peak.max = "q"
"""


def test_ctrl_c_ends_a_run_that_is_inside_a_kernel(tmp_path):
    (tmp_path / "s.toml").write_text(ENDLESS)
    with subprocess.Popen(
        [BIN / "liftrom", "run", "s.toml", "--workers", "0"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        try:
            wait_for(lambda: list(tmp_path.glob("s.zarr/runs/*/start")) or run.poll() is not None)
            with pytest.raises(subprocess.TimeoutExpired):
                run.wait(0.5)
            run.send_signal(signal.SIGINT)
            assert run.wait(20) == 130
        finally:
            run.kill()
        assert run.stderr.read().endswith("Interrupted. What is finished is kept.\n")
    assert items(tmp_path / "s.zarr", "runs", "partial")
    liftrom("verify", tmp_path / "s.zarr")


def test_abandoned_work_does_nothing_more_when_its_long_call_returns():
    gate, written = threading.Lock(), []

    def work():
        _thread.interrupt_main()
        gate.acquire()  # Like a kernel, this cannot be interrupted.
        for _ in range(1000):
            written.append("late")

    with gate, pytest.raises(KeyboardInterrupt):
        interruptibly(work)
    wait_for(lambda: all(thread.name != THREAD_NAME for thread in threading.enumerate()))
    assert not written


def test_results_and_errors_come_back():
    assert interruptibly(divmod, 7, 2) == (3, 1)
    with pytest.raises(ZeroDivisionError):
        interruptibly(divmod, 7, 0)
