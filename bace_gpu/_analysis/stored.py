"""The file in which a folder keeps its results exactly, for `load`. docs/formats.md describes it.

It is a `.npz` without pickles: a JSON record of the public result classes, and their arrays.
"""

import dataclasses
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._base.errors import InputError
from .._base.files import DAMAGE
from .._data.feature_sample import FeatureSample
from .._data.lumping import OpenLabels
from .._kinetics.chapman import CKTest
from .._kinetics.differences import Difference
from .._kinetics.intervals import Intervals
from .._kinetics.macro import MacroModel
from .._kinetics.timescales import ImpliedTimescales
from .._lumpings.consensus import Consensus
from .._report.findings import Frame, Level

NAME = "bace-analysis.npz"
VERSION = 1
# Nothing else is ever built from a file. A field that is added to one of these needs a default.
_CLASSES = (
    CKTest,
    Consensus,
    Difference,
    FeatureSample,
    ImpliedTimescales,
    Intervals,
    Level,
    MacroModel,
)
_BY_NAME = {kind.__name__: kind for kind in _CLASSES}


def pack(record: Mapping[str, object]) -> bytes:
    arrays: dict[str, Any] = {}
    names: dict[int, str] = {}  # so that an array that levels share is stored once

    def encode(value: Any) -> object:
        if isinstance(value, np.ndarray):
            name = names.setdefault(id(value), f"array{len(names)}")
            arrays[name] = value
            return {
                "type": "OpenLabels" if isinstance(value, OpenLabels) else "array",
                "name": name,
            }
        if sparse.issparse(value):
            parts = {"data": value.data, "row": value.row, "col": value.col, "shape": value.shape}
            return tagged("coo_array", parts)
        if isinstance(value, Frame):
            return tagged("Frame", {**value._asdict(), "run": value.run, "time": value.time})
        if isinstance(value, _CLASSES):
            fields = (field.name for field in dataclasses.fields(value))
            return tagged(type(value).__name__, {name: vars(value)[name] for name in fields})
        if isinstance(value, Mapping):
            return tagged("dict", value)
        if isinstance(value, list | tuple):
            items = list(map(encode, value))
            return items if isinstance(value, list) else {"type": "tuple", "items": items}
        return value.item() if isinstance(value, np.generic) else value

    def tagged(kind: str, fields: Mapping[str, object]) -> object:
        return {"type": kind, "fields": {name: encode(value) for name, value in fields.items()}}

    text = np.frombuffer(json.dumps(encode(record)).encode(), np.uint8)
    stream = io.BytesIO()
    np.savez_compressed(stream, format_version=VERSION, kind="analysis", record=text, **arrays)
    return stream.getvalue()


def unpack(path: Path) -> dict[str, Any]:
    try:
        with open(path, "rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as file:
            if (version := file["format_version"].item()) > VERSION:
                raise InputError(
                    f"{path}: its format version is {version}, and this release reads up to "
                    f"{VERSION}; upgrade bace_gpu"
                )
            arrays = dict(file)
        return _decode(json.loads(arrays["record"].tobytes()), arrays)
    except InputError:
        raise
    except (*DAMAGE, TypeError) as error:
        raise InputError(f"{path}: the file is damaged ({error})") from None


def _decode(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    kind = value["type"]
    if kind in ("array", "OpenLabels"):
        return arrays[value["name"]].view(OpenLabels) if kind != "array" else arrays[value["name"]]
    if kind == "tuple":
        return tuple(_decode(value["items"], arrays))
    fields = {name: _decode(item, arrays) for name, item in value["fields"].items()}
    if kind == "coo_array":
        return sparse.coo_array((fields["data"], (fields["row"], fields["col"])), fields["shape"])
    if kind == "Frame":
        frame = Frame(*(fields.pop(name) for name in Frame._fields))
        frame.run, frame.time = fields["run"], fields["time"]
        return frame
    return fields if kind == "dict" else _BY_NAME[kind](**fields)
