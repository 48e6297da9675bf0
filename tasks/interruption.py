"""Work in the calling process that Ctrl-C stops at once, though compiled code cannot be interrupted."""

import contextvars
import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

_Result = TypeVar("_Result")
THREAD_NAME = "liftrom work"
_POLL_SECONDS, _UNWINDING_SECONDS = 0.1, 0.3


def _stop(thread: threading.Thread) -> None:
    """Raise KeyboardInterrupt in the thread at its next line of Python, and again if that is swallowed."""
    while thread.is_alive():
        error = ctypes.py_object(KeyboardInterrupt)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), error)
        thread.join(1)


def interruptibly(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call the function in a thread, while this one waits and so can take a KeyboardInterrupt.

    Python handles a signal only between its own instructions, and one call of a kernel may take a minute.
    After an interrupt the kernel runs on unseen, and its thread ends as it returns, without writing more.
    """
    outcome = Future[_Result]()

    def work() -> None:
        try:
            outcome.set_result(function(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(
        target=contextvars.copy_context().run, args=[work], name=THREAD_NAME, daemon=True
    )
    done = threading.Event()
    outcome.add_done_callback(lambda _: done.set())
    try:
        thread.start()
        while not done.wait(_POLL_SECONDS):  # A signal that reaches another thread does not end a wait.
            pass
    except BaseException:
        threading.Thread(target=_stop, args=[thread], daemon=True).start()
        done.wait(_UNWINDING_SECONDS)
        raise
    return outcome.result()
