"""Read a generator, its rates or a whole model from files."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeGuard

import scipy.sparse as sp

from .._types import Array, Sparse
from ..errors import InputError
from ..model import FluidModel
from ..validate import checked_numbers, checked_rates, checked_transitions
from .binary import npy_array, npz_arrays, petsc_arrays, petsc_integer
from .cells import Rows, number
from .generator_table import Named, table_generator
from .labels import Names, rate_order
from .limits import check_shape
from .market import BANNER, market_matrix
from .matlab import is_matlab, matlab_arrays
from .prism import prism_rewards, prism_transitions
from .rates_table import TITLES, table_rates
from .text import PathLike, blaming, decode, notify, read_bytes
from .variables import pick_generator, pick_rates


def read_model(
    generator: PathLike,
    rates: PathLike | Sequence[float] | Array,
    *,
    capacity: float | None = None,
    buffer: float | None = None,
    input_rates: PathLike | Sequence[float] | Array | None = None,
    variable: str | None = None,
    rates_variable: str | None = None,
    input_variable: str | None = None,
    layout: str | None = None,
) -> FluidModel:
    """Read a fluid queue. The formats are described in docs/files.md.

    Args:
        generator: The file with the generator.
        rates: The file with the rates, which may be the same one, or the rates themselves.
        capacity: Subtracted from every rate. If no rate was negative, those given are also the
            input rates.
        buffer: The largest level, or ``None`` for no limit.
        input_rates: The part of each net rate that flows in, as a file or as numbers.
        variable, rates_variable, input_variable: Which array to take from a file with several.
        layout: ``"matrix"`` or ``"list"``, for a generator's table that could be either.
    """
    _check_capacity(capacity)
    matrix, names = _generator(generator, variable, layout)
    phases = matrix.shape[0]
    net, names = rates_in_order(rates, rates_variable, "rates", phases, names)
    inflow = None
    if input_rates is not None:
        inflow, names = rates_in_order(input_rates, input_variable, "input rates", phases, names)
    if capacity is not None:
        if inflow is None and (net >= 0).all():
            inflow = net
        net = net - float(capacity)
    # The constructor can still find fault with the generator, or with input rates below the net.
    with blaming(generator, input_rates) if _is_path(input_rates) else blaming(generator):
        model = FluidModel(matrix, net, names=names, input_rates=inflow)
    return model.with_buffer(buffer)


def read_generator(
    path: PathLike, *, variable: str | None = None, layout: str | None = None
) -> tuple[Sparse, Names]:
    """The checked generator in a file, with its diagonal rebuilt, and any names of its phases."""
    matrix, names = _generator(path, variable, layout)
    with blaming(path):
        transitions, notices = checked_transitions(matrix, names)
    for notice in notices:
        notify(path, notice)
    return sp.csr_array(transitions - sp.diags_array(transitions.sum(axis=1))), names


def _is_path(source: Any) -> TypeGuard[PathLike]:
    return isinstance(source, str | os.PathLike)


def _check_capacity(capacity: Any) -> None:
    try:
        valid = capacity is None or 0 <= capacity < math.inf
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(f"The capacity must be a finite number, at least 0, not {capacity!r}.")


def _generator(path: PathLike, variable: str | None, layout: str | None) -> Named:
    if layout not in (None, "matrix", "list"):
        raise InputError(f'The layout must be "matrix" or "list", not {layout!r}.')
    with blaming(path):
        content, names = _content(path), None
        if isinstance(content, dict):
            matrix = pick_generator(content, variable)
        else:
            _refuse_variable(variable)
            match _text_format(path, content):
                case ".mtx":
                    matrix = market_matrix(content)
                case ".tra":
                    matrix = prism_transitions(content)
                case ".srew":
                    raise InputError(
                        "This file has state rewards. The generator is in a .tra file."
                    )
                case _:
                    matrix, names = table_generator(content, layout)
            _pass_on(path, content)
        matrix = checked_numbers(matrix, "generator")
        check_shape(matrix.shape, matrix.size)
        if matrix.ndim != 2 or not matrix.shape[0] == matrix.shape[1] > 0:
            checked_transitions(matrix)  # raises, before the rates are blamed for their number
    return matrix, names


def rates_in_order(
    source: Any, variable: str | None, what: str, phases: int | None, names: Names
) -> tuple[Array, Names]:
    """Rates in the order of the generator's phases, and the names that either file gave."""
    if not _is_path(source) and phases is not None:
        return checked_rates(source, phases, what, names), names
    with blaming(source):
        given, labels = _rates(source, variable, what, phases)
        given = checked_numbers(given, what)
        check_shape(given.shape, given.size)
        count = max(given.shape, default=1)
        if labels is None:
            return checked_rates(given, phases or count, what, names), names
        values = checked_rates(given, count, what, labels)
        order, names = rate_order(labels, names)
        if names is labels and phases and all(number(label) is not None for label in labels):
            notify(source, "The labels do not count from 0 or 1, so the file's order was kept.")
        return checked_rates(values[order], phases or count, what), names


def _rates(path: PathLike, variable: str | None, what: str, phases: int | None) -> Named:
    content, labels = _content(path), None
    if isinstance(content, dict):
        option = "input_variable" if what == "input rates" else "rates_variable"
        return pick_rates(content, variable, option if phases else "variable", what, phases), None
    _refuse_variable(variable)
    match _text_format(path, content):
        case ".mtx":
            values = market_matrix(content)
        case ".srew":
            values = prism_rewards(content)
        case ".tra":
            raise InputError("This file has transitions. PRISM's rates are in a .srew file.")
        case _:
            values, labels = table_rates(content, TITLES[what])
    _pass_on(path, content)
    return values, labels


def _content(path: PathLike) -> dict[str, Any] | Rows:
    """The arrays of a binary file or the lines of a text, told apart by their first bytes."""
    data = read_bytes(path)
    if data.startswith(b"\x93NUMPY"):
        return {"array": npy_array(data)}
    if data.startswith((b"PK\3\4", b"PK\5\6")):
        return npz_arrays(data)
    if petsc_integer(data):
        return petsc_arrays(data)
    if is_matlab(data, _suffix(path)):
        return matlab_arrays(data)
    for signatures, refusal in {
        (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"): "a pickle, which is never loaded. Use .npz",
        (b"\x89HDF",): "an HDF5 file. Save it as .npz, or as .mat with the -v7 option",
        (b"\xd0\xcf\x11\xe0",): "an Excel workbook. Save the sheet as CSV",
        (b"# Created by Octave",): "in Octave's text format. Save it with the -v7 option",
    }.items():
        if data.startswith(signatures):
            raise InputError(f"The file is {refusal}.")
    if data and _suffix(path) in (".npy", ".npz"):
        raise InputError("The file does not begin as NumPy's do: it is damaged, or misnamed.")
    return Rows.of(decode(data, path))


def _suffix(path: PathLike) -> str:
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def _text_format(path: PathLike, rows: Rows) -> str:
    return ".mtx" if BANNER.search(rows.text, 0, 4096) else _suffix(path)


def _pass_on(path: PathLike, rows: Rows) -> None:
    for notice in list(dict.fromkeys(rows.notices))[:5]:
        notify(path, notice)


def _refuse_variable(variable: str | None) -> None:
    if variable is not None:
        raise InputError(f"A text file has no variables, so {variable!r} cannot be chosen.")
