import mpmath as mp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import largefluid as lf
from largefluid.linalg import dense
from largefluid.linalg.backend import InProcess
from largefluid.linalg.elimination import Elimination, stationary_vector
from largefluid.linalg.fill import estimate_fill
from largefluid.linalg.reversible import detailed_balance
from largefluid.linalg.sparse import SciPySolver, SuperLU, assemble


def stiff_pair(seed, n, density=1.0):
    rng = np.random.default_rng(seed)
    N = 10 ** rng.uniform(-8, 8, (n, n)) * (rng.random((n, n)) < density)
    N += np.roll(np.eye(n), 1, axis=1)
    np.fill_diagonal(N, 0)
    return N, np.where(np.arange(n) % 5 == 0, 10 ** rng.uniform(-20, -10, n), 0)


@pytest.mark.parametrize("seed", range(3))
def test_every_entry_of_the_inverse_is_accurate(seed):
    N, slack = stiff_pair(seed, 11)
    with mp.workdps(80):
        M = -mp.matrix(N.tolist())
        for i in range(11):
            M[i, i] = slack[i] - mp.fsum(M[i, :])
        exact = np.array((M**-1).tolist(), dtype=float)
    untouched = N.copy()
    assert_allclose(dense.inverse(N, slack), exact, rtol=1e-14)
    assert (untouched == N).all()


def test_a_singular_matrix_is_an_error():
    with pytest.raises(lf.AccuracyError, match="pivot vanished"):
        dense.inverse(np.array([[0.0, 1], [1, 0]]), np.zeros(2))


@pytest.mark.parametrize("transpose", [False, True])
def test_sparse_elimination_agrees_with_the_dense_inverse(transpose):
    N, slack = stiff_pair(0, 600, density=0.002)
    factors, inverse = Elimination(sp.csr_array(N), slack), dense.inverse(N, slack)
    B = np.random.default_rng(1).random((600, 3))
    assert factors.rounds
    assert_allclose(factors.solve(B, transpose), (inverse.T if transpose else inverse) @ B, 1e-13)


def test_superlu_is_replaced_only_where_its_pivots_cancel():
    N, slack = stiff_pair(0, 40, density=0.1)
    N = sp.csr_array(N)
    assert isinstance(SciPySolver().factorize(N, N.sum(axis=1)), SuperLU)
    assert_allclose(SciPySolver().factorize(N, slack).solve(slack), 1, rtol=1e-14)
    assert_allclose(assemble(N, N.sum(axis=1)).sum(axis=1), N.sum(axis=1))


def test_block_factors_multiply_like_the_inverse():
    N, slack = stiff_pair(0, 650, density=0.01)
    factors, inverse = dense.factorize(N, slack), dense.inverse(N, slack)
    assert_allclose(factors @ N, inverse @ N, rtol=1e-13)
    assert_allclose(N[0] @ factors, N[0] @ inverse, rtol=1e-13)


@pytest.mark.parametrize("shuffled", [False, True])
def test_pi_is_binomial_over_hundreds_of_decades(shuffled):
    sources, pi = 5000, np.empty(5001)
    order = np.random.default_rng(0).permutation(5001) if shuffled else np.arange(5001)
    T = lf.models.on_off(sources, 1, 3, 1, 1).transitions
    pi[order] = stationary_vector(T[order][:, order], InProcess())
    some = range(0, sources, 50)
    exact = np.array(
        [float(mp.binomial(sources, i) * 3 ** (sources - i) / 4**sources) for i in some]
    )
    assert exact[exact > 1e-250].min() < 1e-220
    assert_allclose(pi[some], exact, rtol=1e-12, atol=1e-262)


def test_groups_beyond_the_reach_of_doubles_are_refused():
    up = np.where(np.arange(80) < 40, 1e-9, 1.0)
    T = sp.diags_array([up[::-1], up], offsets=[-1, 1], format="csr")
    assert_allclose(detailed_balance(T).values()[[0, -1]], 0.5, rtol=1e-8)
    order = np.roll(np.arange(81), 1)
    assert_allclose(
        detailed_balance(T[order][:, order].sorted_indices()).values()[:2], 0.5, rtol=1e-8
    )
    with pytest.raises(lf.AccuracyError, match="groups"):
        stationary_vector(T[order][:, order], InProcess())


def test_fill_is_foreseen_from_the_pattern():
    line = sp.eye_array(40, k=1)
    assert not estimate_fill(sp.csr_array(sp.kronsum(line, line))).is_dense
    assert estimate_fill(sp.random_array((1600, 1600), density=0.003, rng=0, format="csr")).is_dense
