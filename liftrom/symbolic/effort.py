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
    """Not an Exception, which SymPy would catch in places."""


@contextmanager
def limited_effort() -> Iterator[None]:
    """Refuse the input after MAX_SECONDS of this thread's processor time, so a busy machine refuses no more.

    It watches function calls, since an alarm signal would reach only the main thread, and only on Unix.
    """
    deadline, calls = time.thread_time() + MAX_SECONDS, count()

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
            f"its algebra takes longer than the limit of {MAX_SECONDS} seconds. Write it more simply."
        ) from None
    except OverflowError:
        raise InputError("a number in it is beyond the limit of 1e±300.") from None
    finally:
        sys.settrace(previous)
