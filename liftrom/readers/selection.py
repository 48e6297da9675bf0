"""A source's `index` and `part`: one entry of an extra axis, and one field of a stacked state."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from liftrom.readers.labelled import Labelled
from liftrom.readers.source import Source
from liftrom.readers.variables import describe_shapes

INDEX_HINT = " If an axis lists fields or components, choose one with `index`, from 0."


def _parts(array: Labelled, part: tuple[int, int] | None) -> Iterator[Labelled]:
    """Along each axis that could stack the fields, with that axis marked so that it is not taken for time."""
    if part is None:
        yield array
        return
    number, count = part
    for axis, size in enumerate(array.shape):
        if size == count and array.axes[axis] != "time":
            yield array.pick(axis, number)
        elif size % count == 0 and array.axes[axis] not in ("time", "list"):
            cut = array.cut(axis, number * size // count, (number + 1) * size // count)
            yield cut.named(axis, array.axes[axis] or "node")


def selected(source: Source, array: Labelled, fit: Callable[[Labelled], int]) -> Labelled | None:
    """Of the choices that fit best, the one whose extra axis is the shortest, or None if none fits."""
    if source.index is None and source.part is None:
        order = list(array.component_order)
        return (
            replace(array, read=array.whole()[..., order].__getitem__, component_order=()) if order else array
        )
    choices = [(0, array)]
    if source.index is not None:
        free = [n for n, axis in enumerate(array.axes) if axis in ("", "list", "time")]
        choices = [(array.shape[n], array.pick(n, source.index % array.shape[n])) for n in free]
    views = [(size, view) for size, whole in choices for view in _parts(whole, source.part)]
    # An axis of one entry is the extra one only if no other is.
    ranked = [((-quality, size == 1, size), view) for size, view in views if (quality := fit(view))]
    if not ranked:
        if source.index is not None and any(map(fit, _parts(array, source.part))):
            raise source.error(
                f"its size is {describe_shapes(array.shape)}, with no extra axis. Leave `index` out."
            )
        return None
    rank = min(rank for rank, _ in ranked)
    best, size = [view for other, view in ranked if other == rank], rank[-1]
    if len(best) > 1 and size != 1:
        raise source.error(
            f"its size is {describe_shapes(array.shape)}, so more than one axis could list the fields. "
            "Save each field by itself, or name the dimensions."
        )
    if source.index is not None and not 0 <= source.index < size:
        raise source.error(f"`index` is {source.index}, but its extra axis has the entries 0 to {size - 1}.")
    return best[0]
