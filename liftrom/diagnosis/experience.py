"""A stored model, with all that its study showed of it, for predictions to draw on."""

from dataclasses import replace

from liftrom.diagnosis.estimates import shortfall, twin_directions
from liftrom.diagnosis.full_model import checked
from liftrom.diagnosis.ranking import standing_of
from liftrom.prediction.experience import Experience
from liftrom.prediction.trained import Trained
from liftrom.store.catalog import Catalog, RomEntry
from liftrom.store.restore import read_trained
from liftrom.store.results import judged_error, largest_motions

_DIVERGED = 1e9
"""This stands for an infinite error, which JSON cannot hold."""


def _experience(catalog: Catalog, rom: RomEntry) -> Experience:
    model, survey = standing_of(catalog, rom), catalog.methods[rom.method].survey
    errors = {number: -1.0 for number, run in enumerate(catalog.runs) if run.regime == "train"}
    for row in (row for row in model.rows if row["regime"] == "train"):
        errors[row["run"]] = min(max(errors[row["run"]], judged_error(row)), _DIVERGED)
    outputs, low = model.appraisal.get("outputs", {}), shortfall(catalog, model)
    surveyed = catalog.item(survey).facts if survey and catalog.item(survey).finished else {}
    return Experience(
        errors=list(errors.values()) if min(errors.values()) >= 0 else (),
        output_errors={
            name: [_DIVERGED if error is None else error for _, error in own["train"]]
            for name, own in outputs.items()
            if [number for number, _ in own["train"]] == list(errors)
        },
        motions=largest_motions(model.rows),
        variations={name: own["variation"] for name, own in outputs.items()},
        shortfall=low[0] if low else None,
        blind_twin=twin_directions(catalog, rom) is not None,
        step_error=checked(catalog).get("step_error"),
        surveyed=surveyed.get("points"),
        missed=surveyed.get("missed", ()),
        usual_missed=surveyed.get("usual", 0.0),
        doubts=catalog.doubts,
    )


def read_experienced(catalog: Catalog, rom: RomEntry) -> Trained:
    """The model as users get it. Its bases are still in the store."""
    return replace(read_trained(catalog, rom), experience=_experience(catalog, rom))
