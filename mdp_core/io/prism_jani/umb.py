"""The arrays in which Storm hands over a model that it has built: an uncompressed UMB archive."""

import json
import tarfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from mdp_core.io.number_syntax import ROUNDING
from mdp_core.runtime.numbers import Ints, Vector


def _bits(kind: dict[str, Any]) -> int:
    """A type of the usual size may leave it out."""
    return int(kind.get("size", {"bool": 1, "rational": 128}.get(kind["type"], 64)))


class UmbArchive:
    """Choices go state by state, and branches choice by choice. A CTMC has `exit_rates`."""

    def __init__(self, path: Path):
        with tarfile.open(path, "r:") as archive:
            places = {item.name: (item.offset_data, item.size) for item in archive}
        whole = np.fromfile(path, dtype=np.uint8)
        self._files = {name: whole[at : at + size] for name, (at, size) in places.items()}
        self._index = json.loads(self._files["index.json"].tobytes())
        self.n_states: int = self._index["transition-system"]["#states"]
        first_choice = self._array("state-to-choices.bin", "<i8")
        self.first_choice = np.arange(self.n_states + 1) if first_choice is None else first_choice
        self.first_branch = self._files["choice-to-branches.bin"].view("<i8")
        self.target = self._files["branch-to-target.bin"].view("<i8")
        self.probability = self._files["branch-to-probability.bin"].view("<f8")
        self.exit_rates = self._array("state-to-exit-rate.bin", "<f8")
        self.initial = self._states("state-is-initial.bin")
        self.deadlocks = self._states("annotations/aps/deadlock/states/values.bin")

    def _array(self, name: str, kind: str) -> Any:
        return self._files[name].view(kind) if name in self._files else None

    def _states(self, name: str) -> Ints:
        bits = self._files.get(name, np.empty(0, np.uint8))
        return np.flatnonzero(np.unpackbits(bits, bitorder="little")[: self.n_states])

    def reward(self, place: str) -> Vector:
        """The only reward model's, for "states" or for "choices"; zeros if it has none there."""
        for name, content in self._files.items():
            if name.startswith("annotations/rewards/") and name.endswith(f"/{place}/values.bin"):
                return content.view("<f8").copy()
        return np.zeros(self.n_states if place == "states" else self.first_choice[-1])

    def is_regular(self, least: float) -> bool:
        """Whether all numbers are finite, and each choice is a distribution with no probability
        under `least`."""
        starts, rates = self.first_branch, self.exit_rates
        if not ((np.diff(starts) > 0).all() and self.probability.min() >= least):
            return False
        paid = self.reward("states"), self.reward("choices")
        return bool(
            np.abs(np.add.reduceat(self.probability, starts[:-1]) - 1).max() <= ROUNDING
            and all(np.isfinite(part).all() for part in paid)
            and (rates is None or 0 < rates.min() <= rates.max() < np.inf)
        )

    def valuations(self) -> "Valuations":
        listed = self._index.get("valuations", {}).get("states", {}).get("classes", [{}])
        packed = self._files.get("valuations/states/valuations.bin", np.empty(0, np.uint8))
        return Valuations(listed[0].get("variables", []), packed.reshape(self.n_states, -1).copy())


class Valuations:
    """Each state's variables, packed in bits, for a message that names a state."""

    def __init__(self, variables: list[dict[str, Any]], packed: np.ndarray):
        self.variables, self.packed = variables, packed

    def of(self, state: int) -> Mapping[str, int]:
        bits, values = int.from_bytes(self.packed[state].tobytes(), "little"), {}
        for variable in self.variables:
            size = variable.get("padding") or _bits(variable["type"])
            value, bits = bits & ((1 << size) - 1), bits >> size
            if "name" in variable and variable["type"]["type"] in ("bool", "uint"):
                values[unquote(variable["name"])] = value + int(variable.get("offset", 0))
        return values
