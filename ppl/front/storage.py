"""A fit as one NetCDF file: ArviZ's groups, and a group `ppl` with a JSON record and the arrays that it names."""

import json
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import ppl
from ppl.errors import DataError
from ppl.front.outputs import replacing

# A change to what the record holds needs a new version, and a way to read the old.
# Version 2 adds keys to a recipe and to a chain's state. Where they are absent, the filter is the bootstrap.
FORMAT_VERSION = 2
HDF5_MARK = b"\x89HDF"


def _encoded(item: Any, arrays: dict[str, Any]) -> Any:
    """As JSON allows, with each array's numbers put among `arrays`."""
    if isinstance(item, Mapping):
        return {"fields": {key: _encoded(value, arrays) for key, value in item.items()}}
    if isinstance(item, list | tuple):
        return [_encoded(part, arrays) for part in item]
    if not isinstance(item, np.ndarray):
        return item.item() if isinstance(item, np.generic) else item
    described = {"shape": item.shape, "dtype": item.dtype.str}
    if not item.size or item.dtype.kind in "Ub":
        return described | {"values": item.ravel().tolist()}
    name = f"array_{len(arrays)}"
    arrays[name] = (
        f"length_{len(arrays)}",
        item.ravel().view(np.int64) if item.dtype.kind in "Mm" else item.ravel(),
    )
    return described | {"array": name}


def _decoded(item: Any, arrays: xr.Dataset) -> Any:
    if isinstance(item, list):
        return [_decoded(part, arrays) for part in item]
    if not isinstance(item, dict):
        return item
    if "fields" in item:
        return {key: _decoded(value, arrays) for key, value in item["fields"].items()}
    kind = np.dtype(item["dtype"])
    if kind.hasobject:
        raise ValueError("it names an array of objects")
    values = (
        np.array(item["values"], kind) if "values" in item else arrays[item["array"]].to_numpy().astype(kind)
    )
    return values.reshape(item["shape"])


def write(path: Any, record: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> None:
    arrays: dict[str, Any] = {}
    text = json.dumps(_encoded(record, arrays))
    own = xr.Dataset(arrays | {"record": ("characters", np.frombuffer(text.encode(), np.uint8))})
    about = {
        "ppl_format_version": FORMAT_VERSION,
        "ppl_version": ppl.__version__,
        "model": record["problem"]["model"].replace("\0", " "),
        "seed": str(record["seed"]),
    }
    groups = {**groups, "ppl": own}
    checksums = {
        f"/{name}": {key: {"fletcher32": True} for key in group.data_vars} for name, group in groups.items()
    }
    with replacing(path) as partial:
        xr.DataTree.from_dict({"/": xr.Dataset(attrs=about), **groups}).to_netcdf(
            partial, engine="h5netcdf", encoding=checksums
        )


def read(path: Any) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"A saved fit is opened by its path, not by {type(path).__name__}.")
    try:
        with Path(path).expanduser().open("rb") as file:
            mark = file.read(len(HDF5_MARK))
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from None
    foreign = DataError(
        f"{path} is not a fit saved by ppl. Give the path that save(), -o or checkpoint= wrote."
    )
    if not HDF5_MARK.startswith(mark):
        raise foreign
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about another program's file, which is refused below
            with xr.open_datatree(Path(path).expanduser(), engine="h5netcdf") as tree:
                if (version := tree.attrs.get("ppl_format_version")) is None:
                    raise foreign
                if version > FORMAT_VERSION:
                    raise DataError(
                        f"{path} has format version {version}, from ppl {tree.attrs.get('ppl_version')}, and this ppl "
                        f"reads up to version {FORMAT_VERSION}. Upgrade ppl to open it."
                    )
                groups = {
                    name: node.to_dataset().load().drop_encoding() for name, node in tree.children.items()
                }
        own = groups.pop("ppl")
        return _decoded(json.loads(own["record"].to_numpy().tobytes()), own), groups
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, AttributeError, IndexError) as error:
        raise DataError(
            f"{path} is truncated or damaged ({error}). Copy it again, or repeat the run."
        ) from None
