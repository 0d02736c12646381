"""Solving the Galerkin system with no factorization, for chains whose factors would fill in.

A pass is a symmetric Gauss–Seidel sweep over the phases, each thread on its own panel. Sweeps
hardly move the slowest modes, so those are deflated: the phases are lumped into a few groups,
whose own small system is solved exactly in each pass. BiCGStab accelerates the two.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._types import Array
from ...errors import AccuracyError
from . import kernels
from .basis import Basis
from .factors import through_ends
from .groups import Groups
from .system import Correction, Progress, System, level

_LEAST_ANGLE = 0.7  # Sleijpen and van der Vorst's bound, against stalls on oscillating modes
_PATIENCE = 25  # steps without progress, after which a fresh start does better


class Sweeps:
    """The passes for one basis. Single precision is twice as fast, and gains 4 digits a round."""

    steps_per_report = 2

    def __init__(
        self,
        system: System,
        groups: Groups,
        basis: Basis,
        dtype: Any,
        amplification: float,
        most_passes: float,
    ) -> None:
        self.system, self.groups, self.basis, self.dtype = system, groups, basis, dtype
        self.amplification, self.level = amplification, level(basis, dtype)
        self._gain, self._passes_left = 1e-4 if dtype is np.float32 else 1e-7, most_passes
        self._row, self._sums = np.zeros(2 * basis.size, dtype), np.zeros(2)

        shifts = 1j * basis.sigma[:, None, None] * np.diag(groups.c)
        self._inverses, ends = np.linalg.inv(shifts + groups.generator), basis.ends.view(complex)
        coupling = np.einsum(
            "aj,bj,jgh->gahb",
            ends.conj(),
            ends,
            self._inverses * np.abs(groups.c) / 2,
            optimize=True,
        )
        size = groups.c.size * len(ends)
        self._ends_inverse = np.linalg.inv(np.eye(size) + coupling.real.reshape(size, size))

    def correction(self, R: Any, target: float, progress: Progress) -> Correction:
        system, dot = self.system, self._add_and_dot
        start = self._lumped(system.restrict(self.groups.Y, R))
        system.with_scratch(self._row, kernels.divide, system.chain, self.level, R)
        x, t, r, v, w = (np.zeros(R.shape, R.dtype) for _ in range(5))
        self._forward(-start, R, t, r)
        shadow, p = R, r.copy()
        shadow[:] = r
        square, rho = dot(r, 0.0, r, shadow)
        first = best = norm = math.sqrt(square)
        target, idle = max(min(target, first / 50), self._gain * first), 0
        while norm > target and idle < _PATIENCE:
            if (left := self._passes_left - 2) < 0:
                raise AccuracyError("The sweeps converge too slowly.")
            self._passes_left = left
            alpha = rho / self._pass(p, t, v, shadow)[1]
            square = dot(r, -alpha, v, r)[0]
            ww, wr = self._pass(r, t, w, r)
            omega = (
                math.copysign(max(abs(wr), _LEAST_ANGLE * math.sqrt(ww * square)), wr) / ww
                if ww
                else 1.0
            )
            if not math.isfinite(alpha * omega):
                break
            system.each_panel(kernels.add_two, x, 1.0, alpha, p, omega, r)
            before, (square, rho) = rho, dot(r, -omega, w, shadow)
            beta, norm = rho / before * alpha / omega, math.sqrt(square)
            system.each_panel(kernels.add_two, p, beta, -beta * omega, v, 1.0, r)
            best, idle = (norm, 0) if norm < best else (best, idle + 1)
            progress(norm / first)
        xi, growth = start + self._backward(x, t), math.sqrt(dot(x, 0.0, x, x)[0]) / (first or 1)
        system.each_panel(kernels.prolong, t, self.groups.member, self.groups.weight, xi)
        return Correction(t, first, norm, growth)

    def _pass(self, v: Any, t: Any, w: Any, other: Any) -> Array:
        """w ← the preconditioned and deflated operator times v. Returns w·w and w·other."""
        self._forward(self._backward(v, t), v, t, w)
        return self._add_and_dot(w, 1.0, t, other)

    def _backward(self, v: Any, t: Any) -> Array:
        """The first half of a pass. Returns the groups' correction ξ, which cancels YᵀMt."""
        system, basis = self.system, self.basis
        system.with_scratch(self._row, kernels.backward, system.chain, self.level, v, t)
        moves, flows = system.restrict(self.groups.tests, t).reshape(2, -1, basis.size)
        return -self._lumped(moves + self._transported(flows))

    def _forward(self, xi: Array, v: Any, t: Any, w: Any) -> None:
        coarse = self.groups.trials, np.vstack([xi, self._transported(xi)])
        self.system.with_scratch(
            self._row, kernels.forward, self.system.chain, self.level, *coarse, v, t, w
        )

    def _transported(self, X: Array) -> Array:
        """The part of each group's D that is proportional to its rate c, over c."""
        ends = self.basis.ends
        return (1j * self.basis.sigma * X.view(complex)).view(float) + self.groups.signs * (
            X @ ends.T
        ) @ ends

    def _lumped(self, R: Array) -> Array:
        def shifted(X: Any) -> Any:
            return np.ascontiguousarray((self._inverses @ X.T[:, :, None])[:, :, 0].T)

        def find_ends(free: Array) -> Array:
            return (self._ends_inverse @ free.ravel()).reshape(free.shape)

        return through_ends(self.basis, np.abs(self.groups.c), shifted, R, find_ends)

    def _add_and_dot(self, w: Any, a: float, t: Any, r: Any) -> Array:
        return self.system.with_scratch(self._sums, kernels.add_and_dot, w, a, t, r)
