"""The errors and the warning that liftrom raises on purpose. Each message stands alone, with no traceback."""


class LiftromError(Exception):
    """A run or a query failed. The command line exits with 1."""


class InputError(LiftromError, ValueError):
    """The user's input cannot be used. The command line exits with 2."""


class LiftromWarning(UserWarning):
    """liftrom went on, but made a choice or saw a risk that the user should know of."""
