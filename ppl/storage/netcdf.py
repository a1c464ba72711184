"""A fit as one NetCDF file: ArviZ's groups, and a group `ppl` with a JSON record and the arrays that it names."""

import errno
import io
import json
import os
import warnings
from collections.abc import Mapping
from typing import Any, BinaryIO

import h5netcdf
import h5py  # type: ignore[import-untyped]
import numpy as np
import xarray as xr

import ppl
from ppl.errors import DataError
from ppl.runtime.resources import available_bytes
from ppl.storage import cf_times
from ppl.storage.migrations import FORMAT_VERSION, migrated
from ppl.storage.outputs import replacing

HDF5_MARK = b"\x89HDF"
# What HDF5, xarray and the decoding of a record raise for content that they cannot take.
UNREADABLE = (
    OSError,
    ValueError,
    KeyError,
    TypeError,
    RuntimeError,
    AttributeError,
    IndexError,
    OverflowError,
)


def _encoded(item: Any, arrays: dict[str, Any]) -> Any:
    """The item in a form that JSON allows. The contents of numeric arrays are moved to `arrays`."""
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


def _storable(text: str) -> str:
    """The text as HDF5 can store it, in UTF-8 with no null. The JSON record keeps the original."""
    return text.replace("\0", " ").encode(errors="replace").decode()


def _with_storable_labels(group: xr.Dataset) -> xr.Dataset:
    labels = {}
    for name, coordinate in group.coords.variables.items():
        if coordinate.dtype.kind == "M":
            labels[name] = cf_times.encoded(coordinate)
        elif coordinate.dtype.kind == "U" and coordinate.ndim == 1:
            labels[name] = xr.Variable(coordinate.dims, np.array([*map(_storable, coordinate.values)], str))
    return group.assign_coords(labels)


def write(path: Any, record: Mapping[str, Any], groups: Mapping[str, xr.Dataset], spare: bool = True) -> None:
    """Save a fit. `spare` is as in `replacing`."""
    arrays: dict[str, Any] = {}
    text = json.dumps(_encoded(record, arrays))
    own = xr.Dataset(arrays | {"record": ("characters", np.frombuffer(text.encode(), np.uint8))})
    about = {
        "ppl_format_version": FORMAT_VERSION,
        "ppl_version": ppl.__version__,
        "model": _storable(record["problem"]["model"]),
        "seed": str(record["plan"]["seed"]),
    }
    groups = {**groups, "ppl": own}
    with replacing(path, spare) as partial:
        # HDF5 crashes the process if the disk fills while it writes. So it writes to memory, where there is room.
        if 2 * sum(group.nbytes for group in groups.values()) < available_bytes():
            _write_groups(image := io.BytesIO(), about, groups)
            partial.write_bytes(image.getbuffer())
        else:
            _write_groups(str(partial), about, groups)


def _write_groups(
    destination: BinaryIO | str, about: dict[str, Any], groups: Mapping[str, xr.Dataset]
) -> None:
    # No one else has the file yet, so it needs no lock, and many clusters' file systems have none.
    with h5netcdf.File(destination, "w", locking=False) as file:
        file.attrs.update(about)
        for name, group in groups.items():
            store = xr.backends.H5NetCDFStore(file.create_group(name), mode="w")
            # HDF5 has no checksum for text.
            numeric = (key for key, variable in group.variables.items() if variable.dtype.kind not in "OSU")
            checksums = {key: {"fletcher32": True} for key in numeric}
            _with_storable_labels(group).dump_to_store(store, encoding=checksums)


def read(path: Any) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """A saved fit's record in the current format, and its other groups."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"A saved fit is opened by its path, not by {type(path).__name__}.")
    try:
        # Given an open file, HDF5 takes no lock. None is needed, since ppl never changes a file in place.
        with open(os.path.expanduser(path), "rb") as file:
            return _read_open(file, path)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(
            f"Cannot read {path}: {reason}. Check the path, and the drive that it is on."
        ) from None
    except MemoryError:
        raise DataError(
            f"{path} does not fit in memory. Open it on a larger machine, or read part of it with "
            'xarray.open_dataset(path, group="posterior").'
        ) from None


def _read_open(file: BinaryIO, path: Any) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    foreign = DataError(
        f"{path} is not a fit saved by ppl. Give the path that save(), -o or checkpoint= wrote."
    )
    if not HDF5_MARK.startswith(file.read(len(HDF5_MARK))):
        raise foreign
    try:
        with h5py.File(file) as root:
            version, writer = root.attrs.get("ppl_format_version"), root.attrs.get("ppl_version")
            if version is None:
                raise foreign
            if version > FORMAT_VERSION:
                raise DataError(
                    f"{path} has format version {version}, from ppl {writer}, and this ppl "
                    f"reads up to version {FORMAT_VERSION}. Upgrade ppl to open it."
                )
        file.seek(0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about what another program added to the file
            with xr.open_datatree(file, engine="h5netcdf", decode_times=False, decode_timedelta=True) as tree:
                groups = {name: _loaded(node.to_dataset()) for name, node in tree.children.items()}
        own = groups.pop("ppl")
        return migrated(
            _decoded(json.loads(own["record"].to_numpy().tobytes()), own), int(np.squeeze(version))
        ), groups
    except UNREADABLE as error:
        # The system's own errors are no fault of the file. But a damaged offset makes a seek invalid.
        if getattr(error, "errno", None) not in (None, errno.EINVAL):
            raise
        if _is_damaged(file):
            raise DataError(
                f"{path} is truncated or damaged ({error}). Copy it again, or repeat the run."
            ) from None
        raise not_understood(path, error) from None


def _loaded(group: xr.Dataset) -> xr.Dataset:
    group = group.load().drop_encoding()
    dated = (pair for pair in group.coords.variables.items() if cf_times.holds_dates(pair[1]))
    return group.assign_coords({name: cf_times.decoded(counts) for name, counts in dated})


def _is_damaged(file: BinaryIO) -> bool:
    """Whether HDF5 itself fails to read some part of the file, as it does where a checksum is wrong."""

    def read_whole(_: str, item: Any) -> None:
        dict(item.attrs)
        if isinstance(item, h5py.Dataset):
            item[()]
            for references in item.attrs.get("DIMENSION_LIST", ()):
                for reference in references:
                    item.file[reference]

    try:
        with h5py.File(file) as root:
            read_whole("/", root)
            root.visititems(read_whole)
    except UNREADABLE:
        return True
    return False


def not_understood(path: Any, error: Exception) -> DataError:
    """The error for a file that passes its checksums, but cannot be read as a fit."""
    reason = f"it has no part {error}" if isinstance(error, KeyError) else f"{type(error).__name__}: {error}"
    return DataError(
        f"{path} is whole, but ppl cannot make a fit of it ({reason}). If another program has rewritten it, open "
        "the file that ppl saved. If not, use the versions of ppl and xarray that saved it."
    )
