"""A folder that holds a study's finished batches, one file each."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mixjax.errors import InputError
from mixjax.runtime.files import atomic_write
from mixjax.simulation.batch import Results, Settings
from mixjax.simulation.fingerprints import fingerprint, first_fingerprint
from mixjax.simulation.scenario import Scenario

MARKER = "study.txt"


def _marker_text(digest: str) -> bytes:
    return f"mixjax simulation checkpoint {digest}\n".encode()


class Checkpoint:
    """Opens a folder for a study, and refuses one that holds anything else."""

    def __init__(self, folder: str | os.PathLike[str], scenarios: Sequence[Scenario], settings: Settings) -> None:
        self.folder = Path(folder).expanduser()
        self.is_current = True
        marker = self.folder / MARKER
        text = _marker_text(fingerprint(scenarios, settings))
        if marker.is_file():
            self.is_current = marker.read_bytes() == text
            if not self.is_current and marker.read_bytes() != _marker_text(first_fingerprint(scenarios, settings)):
                raise InputError(
                    f"The checkpoint {folder} is from a different study: its design, truth, model, method, covariance, "
                    "seed or version of mixjax differs. Use a new folder, or the arguments that made it."
                )
        elif self.folder.exists() and (not self.folder.is_dir() or any(self.folder.glob("[!.]*"))):
            raise InputError(f"{folder} exists and is not a checkpoint. Name a new or empty folder.")
        else:
            self.folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(marker) as file:
                file.write(text)

    def check_extends(self, missing: Sequence[np.ndarray]) -> None:
        """Refuse to add the `missing` replicates of each scenario to a checkpoint that mixjax 0.2 wrote."""
        firsts = [int(numbers[0]) for numbers in missing if len(numbers)]
        if firsts and not self.is_current:
            read = f"Ask for replicates={min(firsts)} to get its stored results, or use" if min(firsts) else "Use"
            raise InputError(
                f"The checkpoint {self.folder} is from mixjax 0.2, which drew its data and made its intervals "
                f"differently, so new replicates would not be comparable with its own. {read} a new folder."
            )

    def read(self, scenario: int) -> list[Results]:
        """A scenario's finished batches."""
        batches = []
        for path in sorted(self.folder.glob(f"scenario-{scenario}-from-*.npz")):
            try:
                with np.load(path, allow_pickle=False) as file:
                    batches.append(dict(file))
            except Exception as error:  # zipfile and NumPy raise many types of error for a damaged file
                message = f"{path} is damaged ({error}). Delete it, and its replicates will be run again."
                raise InputError(message) from error
        return batches

    def write(self, scenario: int, results: Results) -> None:
        with atomic_write(self.folder / f"scenario-{scenario}-from-{results['replicate'][0]}.npz") as file:
            np.savez(file, **results)  # type: ignore[arg-type]
