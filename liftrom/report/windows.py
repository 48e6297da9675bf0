"""The windows in time of the model to use: how many modes and sites each has."""

from liftrom.report.findings import Findings
from liftrom.report.style import Plate, add_legend, finish, panels


def window_ranks(found: Findings) -> Plate | None:
    catalog, chosen = found.catalog, found.example and found.example.chosen
    if not chosen or not chosen.rom.windows:
        return None
    facts, (figure, (axes,)) = catalog.item(chosen.rom.windows).facts, panels(1)
    axes.stairs(facts["ranks"], facts["times"], color="0.1", linewidth=1.8, label="modes", baseline=None)
    if any(facts["sites"]):
        axes.stairs(facts["sites"], facts["times"], color="0.55", label="sites", baseline=None)
    axes.axhline(chosen.rom.rank, color="0.1", linestyle=":", label="modes of the global basis")
    axes.set_ylim(bottom=0)
    finish(axes, "time", "number", log=False)
    caption = (
        "The model steps a small basis in each window of time, and all of those lie inside its one global "
        "basis. The ranks of the windows grow where the runs of the training range drift apart."
    )
    return Plate("windows", "Windows in time", caption, add_legend(figure))
