"""An independent solver in high precision: the eigenvectors of the level's differential equation.

It shares no code and no method with the package.
"""

import mpmath as mp
import numpy as np


def _select(A, rows, columns):
    return mp.matrix([[A[int(i), int(j)] for j in columns] for i in rows])


class SecondOrder:
    """With variances the tail G solves G″V/2 − G′C + GT = 0. No phase may stand still."""

    def __init__(self, model, digits=160):
        mp.mp.dps = digits
        n, noisy, b = model.phases, [int(i) for i in model.noisy], model.buffer
        T = mp.matrix(model.transitions.toarray().tolist())
        for i in range(n):
            T[i, i] = -mp.fsum(T[i, :])
        c, v = (list(map(mp.mpf, x.tolist())) for x in (model.rates, model.variances))
        size, slope = n + len(noisy), dict(zip(noisy, range(n, 2 * n), strict=False))
        M = mp.zeros(size)  # on the row (G, G′ in the noisy phases)
        for j in range(n):
            for i in range(n):
                M[i, slope.get(j, j)] = -2 * T[i, j] / v[j] if v[j] else T[i, j] / c[j]
            if v[j]:
                M[slope[j], j], M[slope[j], slope[j]] = 1, 2 * c[j] / v[j]
        z, left = mp.eig(M, left=True, right=False)
        pi = left[min(range(size), key=lambda k: abs(z[k])), :n]
        given = [(i, 0, pi[i] / mp.fsum(pi)) for i in range(n) if v[i] or c[i] > 0]
        given += [(i, b, 0) for i in range(n) if b and (v[i] or c[i] < 0)]
        used = sorted(range(size), key=lambda k: mp.re(z[k]))[: len(given)]
        self.mode = lambda k, x: left[k, :n] * mp.exp(z[k] * (x - mp.mpf(b or 0) * (z[k].real > 0)))
        walls = mp.matrix([[self.mode(k, x)[i] for k in used] for i, x, _ in given])
        self.a = dict(zip(used, mp.lu_solve(walls, [g for *_, g in given]), strict=True))
        self.z, self.c, self.v, self.buffer = z, c, v, b

    def _at(self, x, derivative=0):
        terms = [a * self.z[k] ** derivative * self.mode(k, x) for k, a in self.a.items()]
        return [mp.re(value) for value in sum(terms[1:], terms[0])]

    def tail(self, x):
        return np.array(self._at(x), dtype=float)

    def loss_rate(self):
        b = self.buffer
        return float(mp.fdot(self._at(b), self.c) - mp.fdot(self._at(b, 1), self.v) / 2)


class Precise:
    """F(x) = P(level ≤ x, phase) solves F'C = FT, so it is a sum of exponentials."""

    def __init__(self, model, digits=160):
        mp.mp.dps = digits
        T = mp.matrix(model.transitions.toarray().tolist())
        for i in range(model.phases):
            T[i, i] = -mp.fsum(T[i, :])
        moving, resting = np.concatenate([model.rising, model.falling]), model.resting
        n = moving.size
        censored, self.expand = _select(T, moving, moving), mp.zeros(n, model.phases)
        for k, i in enumerate(moving):
            self.expand[k, int(i)] = 1
        if resting.size:
            rests = _select(T, moving, resting) * (-_select(T, resting, resting)) ** -1
            censored += rests * _select(T, resting, moving)
            for k, i in enumerate(resting):
                self.expand[:, int(i)] = rests[:, k]
        self.c = [mp.mpf(float(model.rates[i])) for i in moving]
        z, left, right = mp.eig(censored * mp.diag([1 / c for c in self.c]), left=True, right=True)
        order = sorted(range(n), key=lambda k: mp.re(z[k]))
        self.z, self.right = [z[k] for k in order], _select(right, range(n), order)
        self.modes = _select(left, order, range(n))
        self.zero = min(range(n), key=lambda k: abs(self.z[k]))
        self.pi = self.modes[self.zero, :] / mp.fsum(self.modes[self.zero, :] * self.expand)
        self.p, self.n, self.buffer = model.rising.size, n, model.buffer
        # The tail is Σ aₖ e^(zₖ(x − originₖ)) · modeₖ, each mode measured from its peak.
        used = range(n) if self.buffer else range(self.p)
        self.origin = [self.buffer if self.buffer and mp.re(z) > 0 else 0 for z in self.z]
        walls = mp.matrix(
            [[self._mode(k, 0 if i < self.p else self.buffer)[i] for k in used] for i in used]
        )
        given = mp.matrix([self.pi[i] if i < self.p else 0 for i in used])
        self.a = dict(zip(used, mp.lu_solve(walls, given), strict=True))

    def _mode(self, k, x):
        return self.modes[k, :] * mp.exp(self.z[k] * (mp.mpf(x) - self.origin[k]))

    def _sum(self, term):
        row = sum((a * term(k) for k, a in self.a.items()), mp.zeros(1, self.n)) * self.expand
        return [mp.re(value) for value in row]

    def tail(self, x):
        return np.array(self._sum(lambda k: self._mode(k, x)), dtype=float)

    def cdf(self, x):
        return float(1 - mp.fsum(self._sum(lambda k: self._mode(k, x))))

    def pdf(self, x):
        return float(-mp.fsum(self._sum(lambda k: self.z[k] * self._mode(k, x))))

    def moment(self, order):
        return float(self._moment(order))

    def var(self):
        return float(self._moment(2) - self._moment(1) ** 2)

    def loss_rate(self):
        return float(mp.re(mp.fdot(self._moving(self.buffer), self.c)))

    def busy_period(self):
        return float(mp.fsum(self._sum(lambda k: self._mode(k, 0))) / mp.fsum(self._starts()))

    def reach(self, x):
        """From a rising phase the probability r solves Cr′ = −Tr, as a function of the level."""
        n, p, x = self.n, self.p, mp.mpf(x)
        V = mp.diag([1 / c for c in self.c]) * self.right
        size = [lambda y, z=z: mp.exp(-z * (y - x * (mp.re(z) < 0))) for z in self.z]
        walls = mp.matrix([[V[i, k] * size[k](x * (i < p)) for k in range(n)] for i in range(n)])
        a = mp.lu_solve(walls, mp.matrix([int(i < p) for i in range(n)]))
        given = [mp.fsum(V[i, k] * size[k](0) * a[k] for k in range(n)) for i in range(p)]
        return float(mp.re(mp.fdot(self._starts(), given)) / mp.fsum(self._starts()))

    def _moving(self, x, derivative=0):
        terms = (a * self.z[k] ** derivative * self._mode(k, x) for k, a in self.a.items())
        return list(sum(terms, mp.zeros(1, self.n)))

    def _starts(self):
        return [-mp.re(f) * c for f, c in zip(self._moving(0, 1), self.c[: self.p], strict=False)]

    def _moment(self, order):
        def integral(k):
            z, b = self.z[k], mp.mpf(self.buffer or 0)
            if k == self.zero:
                return self._mode(k, 0) * b**order
            total = -self._mode(k, 0) * mp.factorial(order) * (-1) ** (order - 1) / z**order
            for j in range(order if b else 0):
                total += (
                    self._mode(k, b)
                    * mp.ff(order, j + 1)
                    * b ** (order - 1 - j)
                    / -((-z) ** (j + 1))
                )
            return total

        return mp.fsum(self._sum(integral))

    @property
    def decay_rate(self):
        return float(-mp.re(self.z[self.p - 1]))

    @property
    def psi(self):
        """The right eigenvectors of the n₋ largest eigenvalues span [Ψ; I], once divided by c."""
        V = mp.diag([1 / c for c in self.c]) * self.right[:, self.p :]
        psi = V[: self.p, :] * V[self.p :, :] ** -1
        return np.array(psi.apply(mp.re).tolist(), dtype=float)
