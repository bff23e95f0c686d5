"""Versioned files of plain arrays, written atomically. Reading one never runs code.

An archive is a NumPy `.npz`. Its member `header` is UTF-8 JSON with the kind, the version and the
content, in which `{"$array": [member, start, shape]}` stands for an array within one of the flat members.
"""

import io
import json
import math
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import ModelError

_MEMBERS = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}
_BROKEN = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    MemoryError,
    ValueError,
    TypeError,
    KeyError,
)


def write(path: str | os.PathLike[str], kind: str, version: int, content: Any) -> None:
    """Save `content`: JSON values, in which arrays of numbers may stand anywhere.

    Whenever the process dies, `path` holds either what it held or the whole new file.
    """
    parts: dict[str, list[Any]] = {member: [np.zeros(0, member)] for member in _MEMBERS.values()}
    sizes = dict.fromkeys(parts, 0)

    def stow(item: Any) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        if not isinstance(item, np.ndarray) or item.dtype.kind not in _MEMBERS:
            raise TypeError(f"An archive cannot hold {type(item).__name__} objects.")
        member = _MEMBERS[item.dtype.kind]
        parts[member].append(item.ravel().astype(member, copy=False))
        sizes[member] += item.size
        return {"$array": [member, sizes[member] - item.size, item.shape]}

    header = {"format": f"blockopt {kind}", "version": version, "content": content}
    members: dict[str, Any] = {"header": np.frombuffer(json.dumps(header, default=stow).encode(), np.uint8)}
    members |= {member: np.concatenate(arrays) for member, arrays in parts.items()}
    target = Path(os.path.realpath(os.path.expanduser(path)))
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            np.savez_compressed(file, **members)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        if draft.exists():
            draft.unlink()


def read(path: str | os.PathLike[str], kind: str, version: int) -> tuple[int, Any]:
    """The version and the content of an archive of this `kind`, which is no newer than `version`."""
    name = os.fspath(path)
    foreign = ModelError(f"{name} is not a blockopt {kind}. Check the path; the file is left as it is.")
    with open(os.path.expanduser(path), "rb") as file:
        if file.read(2) != b"PK":
            raise foreign
        try:
            with zipfile.ZipFile(file) as members:
                if "header.npy" not in members.namelist():
                    raise foreign
                text = _member(members, "header").tobytes()
                header = json.loads(text)
                if header["format"] != f"blockopt {kind}":
                    raise ModelError(
                        f"{name} is a {header['format']}, not a blockopt {kind}. Check the path."
                    )
                if header["version"] > version:
                    raise ModelError(
                        f"{name} has version {header['version']} of the {kind} format, and this blockopt "
                        f"reads up to version {version}. Upgrade blockopt to read it."
                    )
                flat = {member: _member(members, member) for member in set(_MEMBERS.values())}
            return header["version"], json.loads(text, object_hook=lambda item: _unstow(item, flat))[
                "content"
            ]
        except ModelError:
            raise
        except _BROKEN as error:
            raise damaged(path, kind, error) from error


def damaged(path: str | os.PathLike[str], kind: str, error: Exception) -> ModelError:
    """The error for an archive whose content cannot be understood."""
    return ModelError(
        f"{os.fspath(path)} is damaged or incomplete, and cannot be read as a blockopt {kind} "
        f"({type(error).__name__}: {error}). Restore it from a copy or solve again."
    )


def _member(members: zipfile.ZipFile, name: str) -> Any:
    """Reads the whole member first, so that its checksum is verified before anything is parsed."""
    return np.lib.format.read_array(io.BytesIO(members.read(f"{name}.npy")), allow_pickle=False)


def _unstow(item: dict[str, Any], flat: dict[str, Any]) -> Any:
    if not isinstance(item.get("$array"), list):
        return item
    member, start, shape = item["$array"]
    return flat[member][start : start + math.prod(shape)].reshape(shape)
