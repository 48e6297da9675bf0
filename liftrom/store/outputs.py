"""Where the full model's outputs are. An item holds those of a batch of runs, and its facts name both."""

from collections import defaultdict
from collections.abc import Iterable

from liftrom.arrays import Array
from liftrom.store.catalog import Catalog
from liftrom.store.items import Item, digest


def output_keys(catalog: Catalog) -> list[str]:
    """What determines each output of a run: not its name, but the ends, which an imported run's key lacks."""
    ends = (catalog.statement or {}).get("conditions")
    return [digest(output | {"name": None}, ends) for output in catalog.outputs]


def holders(catalog: Catalog, items: Iterable[Item]) -> dict[str, tuple[Item, int]]:
    """By a run's item: one of these that has all the study's outputs for it, and its place there."""
    wanted, found = set(output_keys(catalog)), dict[str, tuple[Item, int]]()
    for item in items:
        if wanted <= set((facts := item.facts)["outputs"]):
            found |= {run: (item, place) for place, run in enumerate(facts["runs"])}
    return found


def full_outputs(catalog: Catalog, numbers: Iterable[int]) -> dict[int, Array]:
    """For each of these runs that is finished, (outputs, times)."""
    from liftrom.store.chunks import StoredArray

    held, places = holders(catalog, catalog.finished("outputs")), defaultdict(list)
    for number in numbers:
        if where := held.get(catalog.runs[number].item):
            places[where[0]].append((number, where[1]))
    found, keys = dict[int, Array](), output_keys(catalog)
    for item, runs in places.items():
        columns = list(map(item.facts["outputs"].index, keys))
        values = StoredArray(item, "values")[...]
        found |= {number: values[place, columns] for number, place in runs}
    return found
