"""Named arrays and a JSON record as one classic netCDF file, with a checksum.

Classic netCDF is read in pure Python, so a damaged file cannot crash or hang a C library. SciPy writes it, since
importing xarray takes longer than a small fit; the encodings of text and truth values are xarray's.
"""

import hashlib
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.io import netcdf_file

if TYPE_CHECKING:
    import xarray as xr

Arrays = dict[str, np.ndarray]
VARIABLE_BYTES = 2**31 - 2**10
"""The format holds a variable's size in 32 bits."""


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    values: np.ndarray
    attributes: dict[str, Any] = {}


def _checksum(record: str, arrays: Arrays) -> str:
    digest = hashlib.sha256(record.encode())
    for name in sorted(arrays):
        digest.update(name.encode())
        if arrays[name].dtype.kind in "UO":
            digest.update(json.dumps(arrays[name].tolist()).encode())
        else:
            digest.update(np.ascontiguousarray(arrays[name], "<f8").reshape(-1).data)
    return digest.hexdigest()


def _in_pieces(name: str, variable: Variable) -> dict[str, Variable]:
    """A variable that is too large becomes `name.0`, `name.1` and so on, cut along its longest dimension."""
    dimensions, whole, attributes = variable
    if whole.nbytes <= VARIABLE_BYTES:
        return {name: variable}
    axis, pieces = int(np.argmax(whole.shape)), {}
    length = VARIABLE_BYTES // math.ceil(whole.nbytes / whole.shape[axis])
    for i, values in enumerate(np.split(whole, range(length, whole.shape[axis], length), axis)):
        own = tuple(f"{name}.{i}_along" if k == axis else each for k, each in enumerate(dimensions))
        pieces[f"{name}.{i}"] = Variable(own, values, attributes | {"axis": axis})
    return pieces


def _encoded(variable: Variable) -> Variable:
    """In one of the format's own types."""
    dimensions, values, _ = variable
    if values.dtype.kind == "U":
        letters = np.char.encode(values, "utf-8")[..., None].view("S1")
        return Variable((*dimensions, f"string{letters.shape[-1]}"), letters, {"_Encoding": "utf-8"})
    if values.dtype == bool:
        return Variable(dimensions, values.astype(np.int8), {"dtype": "bool"})
    return Variable(dimensions, values.astype(np.int32)) if values.dtype == np.int64 else variable


def _whole(dataset: "xr.Dataset", name: str) -> np.ndarray:
    if name in dataset:
        values = dataset[name].to_numpy()
    else:
        count = sum(str(each).startswith(f"{name}.") for each in dataset.data_vars)
        pieces = [dataset[f"{name}.{i}"].to_numpy() for i in range(count)]
        values = np.concatenate(pieces, axis=int(dataset[f"{name}.0"].attrs["axis"]))
    return values.astype(values.dtype.newbyteorder("="))


def write(path: Path, variables: dict[str, Variable], names: list[str], record: str, stamp: dict[str, Any]) -> None:
    """`names` are the variables that `contents` gives back. The others are there for other software."""
    checksum = _checksum(record, {name: variable.values for name, variable in variables.items()})
    pieces = (piece for name, variable in variables.items() for piece in _in_pieces(name, _encoded(variable)).items())
    with netcdf_file(path, "w", version=2) as file:
        for key, value in (stamp | {"arrays": " ".join(names), "record": record, "checksum": checksum}).items():
            setattr(file, key, value)
        for name, (dimensions, values, attributes) in pieces:
            for dimension, length in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, length)
            stored = file.createVariable(name, values.dtype, dimensions)
            stored[...] = values
            for key, value in attributes.items():
                setattr(stored, key, value)


def contents(dataset: "xr.Dataset", covers_all: bool) -> tuple[Arrays, str]:
    """Unless it `covers_all` variables, the checksum is of those that are given back."""
    arrays = {name: _whole(dataset, name) for name in dataset.attrs["arrays"].split()}
    others = {str(name).partition(".")[0] for name in dataset.variables} - arrays.keys() if covers_all else ()
    covered = arrays | {name: _whole(dataset, name) for name in others}
    if _checksum(dataset.attrs["record"], covered) != dataset.attrs["checksum"]:
        raise ValueError("its checksum does not match")
    return arrays, dataset.attrs["record"]
