"""A search over parameter ranges: its rounds, and where it put the runs."""

from itertools import combinations
from typing import Any

import numpy as np

from liftrom.report.curves import draw_tolerance
from liftrom.report.findings import Findings
from liftrom.report.style import Plate, add_legend, finish, panels, whole_numbers

_MOST_PAIRS = 5
_ENDINGS = {
    None: "It has not ended yet.",
    "tolerance": "It ended when fresh runs, which no basis had seen, met the tolerance.",
    "step": "It ended short of the tolerance, since a higher rank no longer lowered the error.",
}


def search_rounds(found: Findings) -> Plate | None:
    catalog = found.catalog
    if not (rounds := [catalog.item(name).facts for name in catalog.rounds]):
        return None
    pairs = list(combinations(catalog.ranges, 2))[:_MOST_PAIRS] or [("", next(iter(catalog.ranges)))]
    figure, (progress, *maps) = panels(1 + len(pairs), 2 if len(pairs) == 3 else 3)
    numbers = np.arange(len(rounds)) + 1
    for key, style in {
        "training_error": {"marker": "o", "color": "0.1", "label": "worst training error"},
        "estimate": {"marker": "*", "markersize": 8, "color": "firebrick", "label": "worst estimate"},
    }.items():
        known = [(n, facts[key]) for n, facts in zip(numbers, rounds, strict=True) if facts.get(key)]
        progress.plot(*np.reshape(known, (-1, 2)).T, **style)  # type: ignore[arg-type]
    draw_tolerance(progress, found)
    whole_numbers(progress)
    finish(progress, "round", found.measure)

    def chosen_after(point: dict[str, float]) -> int:
        """The number of the round, or 0 for the first run."""
        later = (
            n
            for n, f in zip(numbers, rounds, strict=True)
            if point in f["next"]["train"][1:] + f["next"]["fresh"]
        )
        return int(next(later, 0))

    state, worst = rounds[-1]["next"], rounds[-1].get("estimate_at")
    marks: list[tuple[Any, dict[str, Any]]] = [
        (state["train"], {"marker": "o", "color": "0.1", "markersize": 6, "label": "training run"}),
        (
            state["fresh"],
            {"marker": "o", "color": "0.1", "markersize": 8, "mfc": "none", "label": "fresh run"},
        ),
    ]
    for axes, (x, y) in zip(maps, pairs, strict=True):
        for points, style in marks:
            across = [point[x] if x else chosen_after(point) + 1 for point in points]
            axes.plot(across, [point[y] for point in points], linestyle="", **style)
        if worst:
            axes.plot(worst[x] if x else len(rounds), worst[y], "*", color="firebrick", markersize=8)
        axes.update_datalim(np.transpose([catalog.ranges[x] if x else (1, len(rounds)), catalog.ranges[y]]))
        axes.autoscale_view()
        if not x:
            whole_numbers(axes)
        finish(axes, x or "round", y, log=False)
    ending = _ENDINGS.get(state["ended_by"], f"It ended at {state['ended_by']}, short of the tolerance.")
    caption = (
        "Each round builds a model, and estimates its error all over the ranges. "
        f"The ranks were {', '.join(str(facts['rank']) for facts in rounds)}. {ending}"
    )
    return Plate("search", "The search for runs", caption, add_legend(figure))
