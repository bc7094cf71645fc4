"""Named arrays and a JSON record as one classic netCDF file, with a checksum.

Classic netCDF is read in pure Python, so a damaged file cannot crash or hang a C library.
"""

import hashlib
import math
from pathlib import Path

import numpy as np
import xarray as xr

Arrays = dict[str, np.ndarray]
VARIABLE_BYTES = 2**31 - 2**10
"""The format holds a variable's size in 32 bits."""


def _checksum(record: str, arrays: Arrays) -> str:
    digest = hashlib.sha256(record.encode())
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(arrays[name], "<f8").reshape(-1).data)
    return digest.hexdigest()


def _in_pieces(dataset: xr.Dataset) -> xr.Dataset:
    """A variable that is too large becomes `name.0`, `name.1` and so on, cut along its longest dimension."""
    for name, variable in list(dataset.data_vars.items()):
        if variable.nbytes <= VARIABLE_BYTES:
            continue
        axis = int(np.argmax(variable.shape))
        length = VARIABLE_BYTES // math.ceil(variable.nbytes / variable.shape[axis])
        dataset = dataset.drop_vars([name])
        for i, values in enumerate(np.split(variable.to_numpy(), range(length, variable.shape[axis], length), axis)):
            dimensions = [f"{name}.{i}_along" if k == axis else each for k, each in enumerate(variable.dims)]
            dataset[f"{name}.{i}"] = (dimensions, values, {"axis": axis})
    return dataset


def _whole(dataset: xr.Dataset, name: str) -> np.ndarray:
    if name in dataset:
        values = dataset[name].to_numpy()
    else:
        count = sum(str(each).startswith(f"{name}.") for each in dataset.data_vars)
        pieces = [dataset[f"{name}.{i}"].to_numpy() for i in range(count)]
        values = np.concatenate(pieces, axis=int(dataset[f"{name}.0"].attrs["axis"]))
    return values.astype(values.dtype.newbyteorder("="))


def write(path: Path, dataset: xr.Dataset, names: list[str], record: str) -> None:
    """`names` are the variables that `contents` gives back. The others are there for other software."""
    checksum = _checksum(record, {name: dataset[name].to_numpy() for name in names})
    stamped = _in_pieces(dataset).assign_attrs(arrays=" ".join(names), record=record, checksum=checksum)
    stamped.to_netcdf(path, engine="scipy")


def contents(dataset: xr.Dataset) -> tuple[Arrays, str]:
    arrays = {name: _whole(dataset, name) for name in dataset.attrs["arrays"].split()}
    if _checksum(dataset.attrs["record"], arrays) != dataset.attrs["checksum"]:
        raise ValueError("its checksum does not match")
    return arrays, dataset.attrs["record"]
