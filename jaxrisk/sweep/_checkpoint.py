"""Finished chunks on disk. Each appears whole or not at all."""

import contextlib
import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrisk.sweep._chunks import Piece

FORMAT_VERSION = 1
_MANIFEST = "sweep.json"
_CHANGES = {
    "format": "another format",
    "shape": "another number of scenarios",
    "block": "another chunk_size",
    "summed": "another sum_over",
    "fingerprint": "other scenarios, another function or data, or a new release of jaxrisk or JAX",
}


class Checkpoint:
    def __init__(self, folder: Path, inputs: dict[str, Any], template: Piece) -> None:
        self._folder, self._structure = folder, jax.tree.structure(template)
        inputs = json.loads(json.dumps({"format": FORMAT_VERSION} | inputs))
        manifest = folder / _MANIFEST
        if not manifest.exists():
            if any(folder.glob("chunk-*.npz")):
                raise ValueError(f"{folder} has chunks but no {_MANIFEST}. Choose another folder.")
            self._write(manifest, json.dumps(inputs, indent=2).encode() + b"\n")
            return
        try:
            saved = dict(json.loads(manifest.read_bytes()))
        except (ValueError, TypeError):
            raise ValueError(f"{manifest} is damaged. Choose another folder.") from None
        for key, change in _CHANGES.items():
            if saved.get(key) != inputs[key]:
                raise ValueError(
                    f"The sweep in {folder} was begun with {change}, so it cannot be resumed. "
                    "Restore the inputs, or choose another folder. Nothing in it was changed."
                )

    def load(self, number: int) -> Piece | None:
        """None for a chunk that is missing or fails its checksum."""
        try:
            with np.load(io.BytesIO(self._path(number).read_bytes())) as file:
                leaves = [file[f"arr_{i}"] for i in range(self._structure.num_leaves)]
        except (FileNotFoundError, zipfile.BadZipFile, EOFError, KeyError, ValueError):
            return None
        return jax.tree.unflatten(self._structure, leaves)

    def save(self, number: int, piece: Piece) -> None:
        np.savez(content := io.BytesIO(), *jax.tree.leaves(piece))
        self._write(self._path(number), content.getvalue())

    def _path(self, number: int) -> Path:
        return self._folder / f"chunk-{number:08}.npz"

    def _write(self, path: Path, content: bytes) -> None:
        draft = path.with_name(f".{path.name}.{os.getpid()}")
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        except OSError as error:
            with contextlib.suppress(OSError):
                draft.unlink()
            raise OSError(
                error.errno,
                f"{path} cannot be written: {error.strerror}. The finished chunks are kept; "
                "mend that and run the sweep again",
            ) from None
