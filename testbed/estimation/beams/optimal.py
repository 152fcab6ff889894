"""The weights that leave the least error after the block, within the front end's limits."""

import numpy as np
from scipy.optimize import minimize

from drivers.support.numerics import ComplexArray, RealArray, adjoint
from testbed.estimation.beams.designs import FilterOutlook, adaptive
from testbed.estimation.beams.former import Beams

_ITERATIONS = 25


class _ErrorAfterBlock:
    """log tr(P⁺) and its gradient, with P⁺ = (P⁻¹ + Γ ∘ BᴴΩB)⁻¹, Ω = S (SᴴRS)⁻¹ Sᴴ and Γ the pilots' Gram matrix."""

    def __init__(self, outlook: FilterOutlook, basis: ComplexArray, interference: ComplexArray) -> None:
        self._model = model = outlook.former.model
        self._basis, self._interference = basis, interference
        self._prior = outlook.covariance[: model.size, : model.size]
        regressors = outlook.pilots[:, :, model.tap_of].reshape(len(outlook.pilots), -1)
        self._gram = (adjoint(regressors) @ regressors).reshape(model.users, model.rank, model.users, model.rank)

    def __call__(self, weights: ComplexArray) -> tuple[float, ComplexArray]:
        model, size = self._model, self._model.size
        coloured = self._interference @ weights
        noise = adjoint(weights) @ coloured
        inverse = np.linalg.inv(noise + 1e-12 * noise.trace().real * np.eye(len(noise)))
        gain = adjoint(weights) @ self._basis
        information = (self._gram * (adjoint(gain) @ inverse @ gain)[:, None, :]).reshape(size, size)
        after = np.linalg.solve(np.eye(size) + self._prior @ information, self._prior)
        error = float(model.powers @ after.diagonal().real)
        sensitivity = ((after * model.powers) @ after).reshape(self._gram.shape)
        pull = self._basis @ (sensitivity * self._gram.conj()).sum(axis=(0, 2)) @ adjoint(gain) @ inverse
        return float(np.log(error)), -2 * (pull - coloured @ inverse @ (adjoint(weights) @ pull)) / error


def optimal(outlook: FilterOutlook) -> Beams:
    """Descend from `adaptive`, quantise, and keep the result only if it is still the better one."""
    former, start = outlook.former, adaptive(outlook)
    if former.unconstrained:
        if former.chains >= len(former.seen):
            return start
        cost = _ErrorAfterBlock(outlook, former.seen, np.eye(len(former.seen)))
        directions = adjoint(former.space) @ (former.interference @ start.weights)
        return former.along(np.linalg.qr(_descend(cost, directions, np.ones(directions.shape, bool)))[0])
    cost = _ErrorAfterBlock(outlook, former.model.basis, former.interference)
    descend = _descend_phases if former.limits.phase_only else _descend
    return min(
        former.applied(descend(cost, start.weights, former.connections)), start, key=lambda b: cost(b.weights)[0]
    )


def _descend(cost: _ErrorAfterBlock, start: ComplexArray, free: ComplexArray) -> ComplexArray:
    weights = start.copy()

    def objective(values: RealArray) -> tuple[float, RealArray]:
        weights[free] = values.view(complex)
        value, gradient = cost(weights)
        return value, gradient[free].view(float)

    best = minimize(objective, start[free].view(float), jac=True, method="L-BFGS-B", options={"maxiter": _ITERATIONS})
    weights[free] = best.x.view(complex)
    return weights


def _descend_phases(cost: _ErrorAfterBlock, start: ComplexArray, free: ComplexArray) -> ComplexArray:
    def turned(phases: RealArray) -> ComplexArray:
        return start * np.exp(1j * phases.reshape(start.shape)) * free

    def objective(phases: RealArray) -> tuple[float, RealArray]:
        weights = turned(phases)
        value, gradient = cost(weights)
        return value, (gradient * weights.conj()).imag.ravel()

    return turned(
        minimize(objective, np.zeros(start.size), jac=True, method="L-BFGS-B", options={"maxiter": _ITERATIONS}).x
    )
