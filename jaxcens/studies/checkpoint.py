"""Checkpoints: a study's progress in one file, replaced atomically.

The file is a NumPy ``.npz`` archive with no pickled objects. ``header`` is JSON with the format
version, the study's description and the number of replications done. ``probe`` holds the column
means of the first few replications, which identifies user-defined code as no name could. ``sums``
is the tally, and ``errors`` has the estimates' errors if the study keeps them.
"""

import dataclasses
import json
import os
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxcens.studies.tally import Tally

FORMAT_VERSION = 1


@dataclasses.dataclass
class Progress:
    """The first ``done`` replications."""

    done: int = 0
    tally: Tally | None = None
    errors: list[np.ndarray] = dataclasses.field(default_factory=list)


@dataclasses.dataclass
class Checkpoint:
    """The file of one particular study."""

    path: Path
    description: dict[str, Any]
    probe: Tally

    def load(self) -> Progress:
        """The progress on file, which is none if there is no file yet."""
        if not self.path.exists():
            if not self.path.parent.is_dir():
                raise ValueError(f"checkpoint {self.path} is in a folder that does not exist")
            return Progress()
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                version = header["format_version"]
                arrays = {name: archive[name] for name in archive.files}
        except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
            raise ValueError(f"checkpoint {self.path} is damaged, or is no checkpoint") from None
        if version != FORMAT_VERSION:
            raise ValueError(
                f"checkpoint {self.path} has format version {version}, and this release reads "
                f"version {FORMAT_VERSION}"
            )
        stored, mine = header["study"], json.loads(json.dumps(self.description))
        differences = [name for name in mine if stored.get(name) != mine[name]]
        if not differences and not self._same_probe(arrays["probe"]):
            differences = ["results for the first replications"]
        if differences:
            raise ValueError(
                f"checkpoint {self.path} belongs to another study, with different "
                f"{', '.join(differences)}: delete it or choose another path"
            )
        errors = [arrays["errors"]] if "errors" in arrays else []
        return Progress(header["done"], self.probe._replace(sums=arrays["sums"]), errors)

    def _same_probe(self, stored: np.ndarray) -> bool:
        mine = self.probe.sums[1]
        rtol = np.finfo(mine.dtype).eps ** 0.25
        return stored.shape == mine.shape and np.allclose(stored, mine, rtol, 0, equal_nan=True)

    def save(self, progress: Progress) -> None:
        """Write beside the file and rename, so that a kill leaves the old one or the new one."""
        assert progress.tally is not None
        header = {
            "format_version": FORMAT_VERSION,
            "study": self.description,
            "done": progress.done,
        }
        arrays = {"header": json.dumps(header), "probe": self.probe.sums[1]}
        arrays["sums"] = progress.tally.sums
        if progress.errors:
            arrays["errors"] = np.concatenate(progress.errors, axis=1)
        handle, partial = tempfile.mkstemp(".partial", self.path.name + ".", self.path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                np.savez(file, allow_pickle=False, **arrays)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, self.path)
        finally:
            Path(partial).unlink(missing_ok=True)
