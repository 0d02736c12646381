"""Spreadsheets, MATLAB v7.3, and files that hold a whole model."""

import gzip

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse as sp

import largefluid as lf
from largefluid.files import limits

pytestmark = pytest.mark.filterwarnings("error")

T = np.array([[-2.0, 2, 0], [1, -4, 3], [4, 0, -4]])
RATES = [-2, 1, 1.5]
NAMES = ["idle", "a; b", "down"]
MATRIX = [
    ["A title"],
    [],
    [None, *NAMES],
    *([n, *r] for n, r in zip(NAMES, T.tolist(), strict=True)),
]
COLUMN = [["Phase", "Rate"], *list(zip(NAMES, RATES, strict=True))[::-1]]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def is_the_model(model):
    return np.array_equal(model.generator.toarray(), T) and model.rates.tolist() == RATES


def test_the_sheets_of_a_workbook_are_told_apart(tmp_path):
    model = lf.load_model(workbook(tmp_path / "model", c=COLUMN, Q=MATRIX))
    assert is_the_model(model) and list(model.names) == NAMES
    path = workbook(tmp_path / "m.xlsx", Q=MATRIX, old=[[1], [2], [3]], new=COLUMN)
    with pytest.raises(lf.InputError, match="rates_variable to one of 'old', 'new'"):
        lf.load_model(path)
    assert is_the_model(lf.load_model(path, rates_variable="new"))


@pytest.mark.parametrize(("cell", "message"), [("=1+1", "formula"), ("#DIV/0!", "#DIV/0!")])
def test_a_cell_without_a_value_is_no_zero(tmp_path, cell, message):
    rows = [[None, 2, None, None], [1, None, cell, 1], [4, None, None, 1], [1, None, None, None]]
    with pytest.raises(lf.InputError, match=f"Sheet 'Q': Line 2 .*{message}"):
        lf.load_model(workbook(tmp_path / "m.xlsx", Q=rows), [1, 1, 1, -9])


@pytest.mark.parametrize("sparse", [False, True])
def test_matlab_v7_3(tmp_path, sparse):
    path = tmp_path / "m.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        if sparse:
            S, Q = sp.csc_array(T), file.create_group("Q")
            Q["data"], Q["ir"], Q["jc"] = S.data, S.indices.astype("u8"), S.indptr.astype("u8")
            Q.attrs["MATLAB_sparse"] = np.uint64(3)
        else:
            file["Q"] = T.T
        file["R"], file["title"] = np.diag(RATES), np.array([[97], [98], [99]], "u2")
        for name, kind in {"Q": b"double", "R": b"double", "title": b"char"}.items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert is_the_model(lf.load_model(path))


@pytest.mark.parametrize("version", ["4", "5"])
def test_a_mat_file_needs_no_second_file_and_no_extension(tmp_path, version):
    variables = {"Q": T, "R": np.diag(RATES)}
    scipy.io.savemat(tmp_path / "model", variables, appendmat=False, format=version)
    assert is_the_model(lf.load_model(tmp_path / "model"))


def test_a_lists_rates_are_never_taken_for_the_phases(tmp_path):
    (tmp_path / "Q.csv").write_text("from,to,rate\n0,1,1\n1,0,2\n")
    with pytest.raises(lf.InputError, match="needs its rates"):
        lf.load_model(tmp_path / "Q.csv")


@pytest.mark.parametrize("form", [np.array, sp.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "hermitian"])
@pytest.mark.parametrize("dtype", [float, int, np.uint32, complex])
def test_every_banner_that_scipy_writes(tmp_path, form, symmetry, dtype):
    off = np.array([[0, 2, 3], [2, 0, 5], [3, 5, 0]])
    scipy.io.mmwrite(tmp_path / "T.mtx", form(off.astype(dtype)), symmetry=symmetry)
    assert np.array_equal(lf.load_model(tmp_path / "T.mtx", RATES).transitions.toarray(), off)


def test_a_mild_bomb_is_refused_from_its_beginning(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ANY_RATIO_BYTES", 2**16)
    monkeypatch.setattr(limits, "MAX_BYTES", 2**22)
    piece = np.random.default_rng(0).bytes(2**12) * 16
    (tmp_path / "T.gz").write_bytes(gzip.compress(piece) * 100)
    with pytest.raises(lf.InputError, match="rate of its beginning"):
        lf.load_model(tmp_path / "T.gz", RATES)
