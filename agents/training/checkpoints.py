"""A run's checkpoint: plain tensors and a JSON document in one file."""

import json
from pathlib import Path
from typing import Any

import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from agents.storage.saving import plain_tensors
from starris_env.files import storage


def write_checkpoint(path: Path, version: int, tensors: dict[str, Tensor], document: dict[str, Any]) -> None:
    """One file, so that one rename replaces the whole checkpoint."""
    text = json.dumps(storage.header("checkpoint", version) | document)
    with storage.atomic_path(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(plain_tensors(tensors), {"starris": text}))


def read_checkpoint(path: Path, version: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    try:
        with safe_open(path, "pt") as file:
            document = storage.parse_document((file.metadata() or {}).get("starris", ""), path, "checkpoint", version)
        return safetensors.torch.load(path.read_bytes()), document
    except SafetensorError as error:
        raise ValueError(f"{path} is damaged ({error}): delete it to start the run again") from None
