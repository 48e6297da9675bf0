"""The command line. Each command imports what it needs, so that all of them start fast."""

import atexit
import gc
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer import Option

from liftrom.errors import InputError, LiftromError, LiftromWarning
from liftrom.flows.cli import models, reading, running
from liftrom.flows.terminal import say
from liftrom.tasks.interruption import THREAD_NAME
from liftrom.version import __version__

app = typer.Typer(
    add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False
)


def _print_version(asked: bool) -> None:
    if asked:
        say(f"liftrom {__version__}", data=True)
        raise typer.Exit


@app.callback()
def _root(_: Annotated[bool, Option("--version", callback=_print_version, is_eager=True)] = False) -> None:
    """Energy-conserving reduced models of nonlinear wave equations."""


app.command()(running.run)
app.command()(reading.results)
app.command()(reading.outputs)
app.command()(reading.summary)
app.command()(reading.verify)
app.command()(running.studies)
app.command()(running.init)
app.command(context_settings={"ignore_unknown_options": True})(running.lift)  # A potential may begin with -.
app.command()(models.predict)
app.command()(models.export)
app.command()(reading.paraview)
app.command()(reading.report)
app.command()(running.ui)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, LiftromWarning):
        say(f"warning: {message}")


def run_command(arguments: Sequence[str]) -> None:
    """Run one command. It always ends in SystemExit."""
    warnings.showwarning = _show_warning
    try:
        app(list(arguments), prog_name="liftrom")
    except SystemExit as stop:
        if stop.code == 128 + signal.SIGINT:
            say("Interrupted. What is finished is kept.")
        raise
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (LiftromError, OSError, MemoryError) as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)


def main() -> None:
    # Searching the libraries' many lasting objects for garbage would cost seconds, at import and at exit.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    # OpenBLAS's idle threads would spin for a tenth of a second after it loads, and hold up the imports.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    logging.raiseExceptions = False  # Prefect would complain of each log that a lost server missed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        run_command(sys.argv[1:])
    except SystemExit as stop:
        if stop.code == 128 + signal.SIGINT and any(t.name == THREAD_NAME for t in threading.enumerate()):
            os._exit(128 + signal.SIGINT)  # An orderly exit would free memory that a kernel is still using.
        raise
