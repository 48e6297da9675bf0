"""Where the full model's outputs are. An item holds those of a batch of runs, and its facts name both."""

from collections import defaultdict
from collections.abc import Iterable

from liftrom.arrays import Array
from liftrom.store.catalog import Catalog
from liftrom.store.items import Item, digest


def output_keys(catalog: Catalog) -> list[str]:
    """A key for each row of outputs. It covers the ends, which an imported run's key lacks, but no name."""
    ends = (catalog.statement or {}).get("conditions")
    unplaced = ({key: part for key, part in output.items() if key != "place"} for output in catalog.outputs)
    return [digest(output | {"name": None}, ends) for output in unplaced]


def holders(catalog: Catalog, items: Iterable[Item]) -> dict[str, tuple[Item, int]]:
    """For each run's item, one of these items that has all the run's outputs, and the run's place in it."""
    wanted, found = set(output_keys(catalog)), dict[str, tuple[Item, int]]()
    for item in items:
        if wanted <= set((facts := item.facts)["outputs"]):
            found |= {run: (item, place) for place, run in enumerate(facts["runs"])}
    return found


def full_outputs(catalog: Catalog, numbers: Iterable[int]) -> dict[int, Array]:
    """The outputs over (rows, times) of each of these runs that is finished, by the run's number."""
    from liftrom.store.chunks import StoredArray

    held, places = holders(catalog, catalog.finished("outputs")), defaultdict(list)
    for number in numbers:
        if where := held.get(catalog.runs[number].item):
            places[where[0]].append((number, where[1]))
    found, keys = dict[int, Array](), output_keys(catalog)
    for item, runs in places.items():
        rows = {key: row for row, key in enumerate(item.facts["outputs"])}
        columns = [rows[key] for key in keys]
        values = StoredArray(item, "values")[...]
        found |= {number: values[place, columns] for number, place in runs}
    return found
