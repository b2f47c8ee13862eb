"""Versioned .npz files of numbers and text. No pickles, and the zip format's checksums reveal damage."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa


class UnreadableError(Exception):
    """The file is damaged or of a later format. The message says which."""


def save(path: Path, version: int, facts: dict[str, Any], **arrays: np.ndarray | pa.Array) -> None:
    members: dict[str, Any] = {
        "facts": np.frombuffer(json.dumps({"format_version": version, **facts}).encode(), np.uint8)
    }
    for name, array in arrays.items():
        if isinstance(array, np.ndarray):
            members[name] = array
        else:
            kind, index = (array.type, np.int64) if pa.types.is_large_string(array.type) else (pa.string(), np.int32)
            _, offsets, text = pa.concat_arrays([array.cast(kind), pa.array([""], kind)]).buffers()
            members[f"{name}.offsets"] = ends = np.frombuffer(offsets, index)[: len(array) + 1]
            members[f"{name}.utf8"] = np.frombuffer(text, np.uint8)[: ends[-1]]
    with path.open("wb") as file:
        np.savez(file, **members)


def load(path: Path, version: int) -> dict[str, Any]:
    """The facts and the arrays, by name."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            members = dict(archive)
        content = json.loads(members.pop("facts").tobytes())
        if content["format_version"] > version:
            raise UnreadableError(f"it has format {content['format_version']}, from a later ssnpblup")
        for name, array in members.items():
            if name.endswith(".offsets"):
                name = name.removesuffix(".offsets")
                buffers = pa.py_buffer(array), pa.py_buffer(members[f"{name}.utf8"])
                texts = pa.LargeStringArray if array.dtype == np.int64 else pa.StringArray
                content[name] = texts.from_buffers(len(array) - 1, *buffers)
            elif not name.endswith(".utf8"):
                content[name] = array
    except (
        OSError,
        ValueError,
        KeyError,
        EOFError,
        NotImplementedError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise UnreadableError(f"it is damaged ({error})") from None
    return content
