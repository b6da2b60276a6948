"""A folder that holds a study's finished batches, one file each."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from mixjax.errors import InputError
from mixjax.results.pointwise import mean_of
from mixjax.runtime.files import atomic_write
from mixjax.simulation.batch import Results, Settings
from mixjax.simulation.scenario import Scenario

MARKER = "study.txt"
# Changing this refuses every earlier checkpoint. Where only some results change, mark those studies in `fingerprint`.
SCHEME = "0.1.0"


def fingerprint(scenarios: Sequence[Scenario], settings: Settings) -> str:
    """A digest of all that determines a replicate. The batch size and the number of replicates do not."""
    digest = hashlib.sha256(repr((SCHEME, settings)).encode())
    for scenario in scenarios:
        rows, model = scenario.rows, scenario.model(scenario.source)
        arrays = jax.tree.leaves((rows.X, rows.trials, rows.offset, dict(scenario.truth)))
        digest.update(repr((scenario.source, scenario.fitted, model.link.name, scenario.described)).encode())
        if settings.method == "mle" and scenario.model(scenario.fitted).loose:
            digest.update(b"standard errors that allow for rival maxima")
        # NumPyro lists a distribution's parameters in an order that differs between processes.
        arrays += sorted(np.ravel(x).tolist() for x in jax.tree.leaves(scenario.priors))
        # A user's link is known by its values, rounded so that another machine agrees.
        for array in (*arrays, mean_of(model, np.linspace(-3, 3, 13)).astype(np.float32)):
            digest.update(repr(np.shape(array)).encode() + np.asarray(array, float).tobytes())
    return digest.hexdigest()


class Checkpoint:
    """Opens a folder for a study, and refuses one that holds anything else."""

    def __init__(self, folder: str | os.PathLike[str], study: str) -> None:
        self.folder = Path(folder).expanduser()
        marker, text = self.folder / MARKER, f"mixjax simulation checkpoint {study}\n".encode()
        if marker.is_file():
            if marker.read_bytes() != text:
                raise InputError(
                    f"The checkpoint {folder} is from a different study: its design, truth, model, method, seed or "
                    "version of mixjax differs. Use a new folder, or the arguments that made it."
                )
        elif self.folder.exists() and (not self.folder.is_dir() or any(self.folder.glob("[!.]*"))):
            raise InputError(f"{folder} exists and is not a checkpoint. Name a new or empty folder.")
        else:
            self.folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(marker) as file:
                file.write(text)

    def read(self, scenario: int) -> list[Results]:
        """A scenario's finished batches."""
        batches = []
        for path in sorted(self.folder.glob(f"scenario-{scenario}-from-*.npz")):
            try:
                with np.load(path, allow_pickle=False) as file:
                    batches.append(dict(file))
            except Exception as error:  # zip and NumPy answer damage with errors of their own
                raise InputError(
                    f"{path} is damaged ({error}). Delete it, and its replicates will be run again."
                ) from error
        return batches

    def write(self, scenario: int, results: Results) -> None:
        with atomic_write(self.folder / f"scenario-{scenario}-from-{results['replicate'][0]}.npz") as file:
            np.savez(file, allow_pickle=False, **results)
