"""Windows in time: small bases inside the one global basis, each of which serves a short part of a run.

In a window, a field's coordinates in the global basis are centre + modes × y. Its terms are the global ones,
restricted, and its sites are a few of the global model's. So a window holds nothing of the size of the space.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from liftrom.arrays import Array
from liftrom.equations.system import Local, System
from liftrom.reduction import expansion
from liftrom.reduction.reduced import ReducedModel
from liftrom.reduction.reduced_sites import Choice, ReducedSites
from liftrom.reduction.separated import Block, Blocks, Separation, Terms, add_to

_TIMES = "window_times"


@dataclass(frozen=True)
class Window:
    """The basis and the sites of one window. Each field has the same number of modes."""

    modes: Mapping[str, Array]
    """For each basis, (global rank, rank)."""
    centres: Mapping[str, Array]
    """For each field."""
    choices: tuple[Choice, ...] = ()
    """For each part of the forces, the numbers among the global model's sites, and the weights."""
    expansions: tuple[expansion.Expansion, ...] = ()
    """The potential's expansion about the centres."""

    @property
    def rank(self) -> int:
        return next(iter(self.modes.values())).shape[1]

    def modes_of(self, system: System, field: str) -> Array:
        return self.modes[system.fields[field].basis]

    def restricted_sites(self, system: System, part: Local, sites: ReducedSites) -> ReducedSites:
        """The same sites, as they read this window's coordinates."""
        fields = {name: reading.field for name, reading in part.readings.items()}
        rows: dict[str, Array] = {
            name: sites.rows[name] @ self.modes_of(system, field) for name, field in fields.items()
        }
        offsets: dict[str, Array] = {
            name: sites.offsets[name] + sites.rows[name] @ self.centres[f] for name, f in fields.items()
        }
        return replace(sites, rows=rows, offsets=offsets)

    def restricted(self, system: System, blocks: Blocks) -> Blocks:
        """The same terms in this window's coordinates. A field at its centre gives a term of lower degree."""
        found = Blocks()
        for (target, fields, supplies), parts in blocks.items():
            for number, values in parts.items():
                lead = self.modes_of(system, target).T @ values if target else values
                pieces: list[tuple[tuple[str, ...], Array]] = [((), lead)]
                for name in reversed(fields):
                    modes, centre, earlier, pieces = (
                        self.modes_of(system, name),
                        self.centres[name],
                        pieces,
                        [],
                    )
                    for kept, piece in earlier:
                        moved = np.moveaxis(piece, -1 - len(kept), -1)
                        pieces.append(((name, *kept), np.moveaxis(moved @ modes, -1, -1 - len(kept))))
                        pieces += [(kept, moved @ centre)] if centre.any() else []
                for kept, piece in pieces:
                    add_to(found.setdefault(Block(target, kept, supplies), {}), number, piece)
        return found

    def terms(self, separation: Separation, global_sites: Sequence[ReducedSites]) -> Terms:
        whole, system = separation.terms, separation.terms.system
        chosen = [
            (
                part,
                replace(self.restricted_sites(system, part, sites[choice.numbers]), weights=choice.weights),
            )
            for part, sites, choice in zip(system.forces, global_sites, self.choices, strict=True)
        ]
        loads = [
            replace(
                load, operator={n: self.modes_of(system, load.target).T @ v for n, v in load.operator.items()}
            )
            for load in whole.loads
        ]
        rates, inertia, energy = (
            self.restricted(system, own) for own in (whole.rates, whole.inertia, whole.energy)
        )
        return Terms(
            system, self.rank, rates, inertia, energy, loads, *separation.expanded(chosen, self.expansions)
        )


@dataclass(frozen=True)
class Windows:
    """A model's windows. After the last of them it goes on in its global basis."""

    times: Array
    """When the first begins, and when each ends."""
    members: Sequence[Window]
    swing: float
    """The most energy that a window's own terms held in training, which C must leave room for."""

    def as_samples(self) -> dict[str, Array]:
        """The windows as plain arrays, to be kept among the model's samples."""
        samples = {_TIMES: self.times, "window_swing": np.array(self.swing)}
        for number, window in enumerate(self.members):
            own: dict[str, Any] = {f"modes_{name}": modes for name, modes in window.modes.items()}
            own |= {f"centre_{name}": centre for name, centre in window.centres.items()}
            for part, choice in enumerate(window.choices):
                own |= {f"sites{part}": choice.numbers, f"weights{part}": choice.weights}
            own |= expansion.as_samples(window.expansions)
            samples |= {f"window{number}_{name}": values for name, values in own.items()}
        return samples


def has_windows(samples: Mapping[str, Array]) -> bool:
    return _TIMES in samples


def in_one_basis(model: ReducedModel) -> ReducedModel:
    """The model without any windows that it has."""
    if not has_windows(model.samples):
        return model
    kept = {name: values for name, values in model.samples.items() if not name.startswith("window")}
    return model.prepared.get("in one basis", lambda: model.with_samples(kept))


def windows_of(system: System, samples: Mapping[str, Array]) -> Windows | None:
    """The windows among a model's samples, if it has any."""
    if not has_windows(samples):
        return None
    members = []
    for prefix in (f"window{number}_" for number in range(len(samples[_TIMES]) - 1)):
        own = {
            name.removeprefix(prefix): values for name, values in samples.items() if name.startswith(prefix)
        }
        choices = (
            Choice(own[f"sites{n}"].astype(np.int64), own[f"weights{n}"]) for n in range(len(system.forces))
        )
        modes, centres = (
            {n: own[f"modes_{n}"] for n in system.bases},
            {n: own[f"centre_{n}"] for n in system.fields},
        )
        members.append(Window(modes, centres, tuple(choices), expansion.from_samples(own)))
    return Windows(samples[_TIMES], members, float(samples["window_swing"]))
