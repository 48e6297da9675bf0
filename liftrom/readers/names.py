"""What the name of a dimension or the title of a column says that it is."""

import re

SPACE = ("x", "y", "z")
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/\s*\w+| in \w+|[_ ](s|ms|sec|m|cm|mm))$")
_NAMES = {
    "time": r"t|times?|(sim|simulation|physical)time|timewhole|timevalue|tt|tout",
    "step": r"(n|num)?(time)?steps?|nt|ntimes?|frames?|snapshots?|records?|iter(ation)?s?",
    "node": r"(n|num)?(nodes?|vertex|vertices|dofs?)(id|no|nr|num|number|label|index|tag)?|id|nid|index|idx",
    "x": r"(n|coord|pos|dim|points)?x(coord|coordinate|pos|position|location|dim)?|points0|r|radius|position",
    "y": r"(n|coord|pos|dim|points)?y(coord|coordinate|pos|position|location|dim)?|points1",
    "z": r"(n|coord|pos|dim|points)?z(coord|coordinate|pos|position|location|dim)?|points2",
}


def role_of(name: str) -> str:
    """One of time, step, node, x, y and z, or nothing. Letter case, units and separators do not count."""
    plain = re.sub(r"[-_.:#\s]", "", _UNIT.sub("", name[:80].strip().lower()))
    return next((role for role, pattern in _NAMES.items() if re.fullmatch(pattern, plain)), "")
