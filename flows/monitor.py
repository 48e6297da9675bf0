"""A run's record in Prefect. The work never depends on it, but stops when it is cancelled there."""

import contextvars
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from prefect.artifacts import create_progress_artifact, update_progress_artifact
from prefect.client.orchestration import get_client
from prefect.client.schemas import FlowRun
from prefect.context import FlowRunContext
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings
from prefect.states import Cancelled

from liftrom.errors import LiftromError
from liftrom.flows.terminal import say

Value = TypeVar("Value")
_POLL_SECONDS, _ANSWER_SECONDS = 1, 20
_CANCELLED = "The run was cancelled in Prefect. What is finished is kept: run again to resume."


@dataclass
class Progress:
    """How far one stage has come, and the Prefect artifact that shows it."""

    stage: str
    percent: float = 0.0
    shown: float | None = None
    artifact: Any = None


class Monitor:
    """A run's link to the Prefect server. It calls `stop` to end the work if the run is cancelled."""

    def __init__(self, stop: Callable[[], None] = lambda: None) -> None:
        self._stop, self._cancelled, self._lost, self._told = stop, False, False, False
        self._when_lost: Callable[[bool], None] = lambda _: None
        self._stages: list[Progress] = []

    def progress(self, stage: str) -> Progress:
        """A stage's progress, which the work sets and another thread shows, so that no work waits."""
        self._stages.append(progress := Progress(stage))
        return progress

    def _set_lost(self, lost: bool) -> None:
        self._lost = lost
        self._when_lost(lost)

    @contextmanager
    def impatient(self) -> Iterator[None]:
        """While the server is lost, calls are not retried. Prefect would spend a minute on each."""
        with temporary_settings() as settings:
            retries = settings.client.max_retries
            self._when_lost = lambda lost: setattr(settings.client, "max_retries", 0 if lost else retries)
            yield

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Whatever goes wrong with the record, the work goes on.
            self._set_lost(True)
            if not self._told:
                self._told = True
                # Prefect would say so again for each event.
                logging.getLogger("prefect._internal.concurrency").addFilter(lambda _: not self._lost)
                cause = str(error).partition("\n")[0] or type(error).__name__
                say(
                    f"The Prefect server was lost ({cause}). The study goes on, but its record may have gaps."
                )

    def publish(self, send: Callable[[], Any]) -> None:
        if not self._lost:
            with self._guarded():
                send()

    def recorded(self, decorator: Callable[..., Any], work: Callable[[], Value]) -> Value:
        """Do the work once: as a flow or task run if Prefect can, and plainly if not."""
        outcomes: list[tuple[Any, BaseException | None]] = []

        def attempt() -> Any:
            try:
                outcomes.append((work(), None))
            except BaseException as error:
                outcomes.append((None, error))
                if self._cancelled and isinstance(error, LiftromError):
                    return Cancelled(message=_CANCELLED)
                raise
            return None

        with self._guarded():
            decorator(attempt, retries=0, persist_result=False)(return_state=True)
        value, error = outcomes[0] if outcomes else (work(), None)
        if error:
            raise LiftromError(_CANCELLED) if self._cancelled and isinstance(error, LiftromError) else error
        return value

    def _show_progress(self) -> None:
        for progress in list(self._stages):
            if (percent := progress.percent) != progress.shown:
                if progress.artifact:
                    update_progress_artifact(progress.artifact, percent)
                else:
                    progress.artifact = create_progress_artifact(percent, description=progress.stage)
                progress.shown = percent

    def _look(self, client: Any, run: FlowRun) -> None:
        state = client.read_flow_run(run.id).state
        self._set_lost(False)
        if not run.deployment_id and state and (state.is_cancelling() or state.is_cancelled()):
            self._cancelled = True
            self._stop()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Watch the present flow run for its cancelling, on which nothing else acts without a worker."""
        context, done = FlowRunContext.get(), threading.Event()

        def watch(run: FlowRun) -> None:
            with (
                temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 1}),
                get_client(sync_client=True, httpx_settings={"timeout": _ANSWER_SECONDS}) as client,
            ):
                while not done.wait(_POLL_SECONDS):
                    with self._guarded():
                        self._look(client, run)
                    self.publish(self._show_progress)
            self.publish(self._show_progress)

        if not (context and context.flow_run):
            yield
            return
        arguments = watch, context.flow_run
        (
            watcher := threading.Thread(target=contextvars.copy_context().run, args=arguments, daemon=True)
        ).start()
        try:
            yield
        finally:
            done.set()
            watcher.join(0 if self._lost else _ANSWER_SECONDS)
