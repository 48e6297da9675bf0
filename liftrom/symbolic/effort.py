"""A limit on SymPy's effort, which grows exponentially on short inputs such as tanh(tanh(tanh(...)))."""

import inspect
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from types import FrameType

from liftrom.errors import InputError

MAX_SECONDS = 3


class _Spent(BaseException):
    """The time is up. This is no Exception, since SymPy would catch that in places."""


@contextmanager
def limited_effort(seconds: float | None = None) -> Iterator[None]:
    """Refuse the input after so many seconds, which by default are MAX_SECONDS.

    They are seconds of this thread's processor time, so that a busy machine refuses no more.
    It watches function calls, since an alarm signal would reach only the main thread, and only on Unix.
    """
    seconds = seconds or MAX_SECONDS
    deadline, calls = time.thread_time() + seconds, count()

    def watch(frame: FrameType, _event: str, _argument: object) -> None:
        if next(calls) % 16 or time.thread_time() < deadline:
            return
        # Python drops an exception raised while it finalises a generator or another library's object.
        in_sympy = frame.f_globals.get("__name__", "").startswith(("sympy.", "mpmath."))
        if in_sympy and not frame.f_code.co_flags & inspect.CO_GENERATOR:
            raise _Spent

    previous = sys.gettrace()
    sys.settrace(watch)
    try:
        yield
    except _Spent:
        raise InputError(
            f"its algebra takes longer than the limit of {seconds} seconds. Write it more simply."
        ) from None
    except OverflowError:
        raise InputError("a number in it is beyond the limit of 1e±300.") from None
    finally:
        sys.settrace(previous)


@contextmanager
def stored_effort() -> Iterator[None]:
    """The limit for reading stored expressions. It is doubled, since they hold derivatives of a user's own.

    A refusal is a plain ValueError, so that the reader names the file and not a key of a study.
    """
    try:
        with limited_effort(2 * MAX_SECONDS):
            yield
    except InputError as error:
        raise ValueError(f"an expression is refused: {str(error).partition('. ')[0]}") from None
