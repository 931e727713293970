"""The paper's smooth least squares with missing values, by its (p, p) normal equations. H = I gives the baseline."""

import time

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.design import Design
from mpfdist.solvers.kronecker import assemble_gram, solve_normal
from mpfdist.solvers.restricted.restrictions import Restrictions
from mpfdist.solvers.restricted.solver import RestrictedSolver
from mpfdist.solvers.solution import PERFECT_SQUARES, Method, Solution

_NEARLY_PERFECT = 1e-6


def solve_least_squares(design: Design, H: Array, restrictions: Restrictions | None = None) -> Solution:
    """Minimise Σ W ∘ (Y - HΘZᵀ)² over the (d, r) Θ. Where cells leave Θ undetermined, return the least-norm one."""
    started = time.perf_counter()
    cross, squares = design.moments
    theta = _normal_step(design, H, cross)
    gap, method = 0.0, Method.DIRECT
    if restrictions is None and _loss(design, H, theta) < _NEARLY_PERFECT * squares:
        # Rounding is no longer small beside the loss. One more step removes what it can, and the next measures it.
        theta = theta + _normal_step(design, H, _descent(design, H, theta))
        descent = _descent(design, H, theta)
        excess = abs(float(np.vdot(H @ _normal_step(design, H, descent), descent)))
        gap = excess / (max(_loss(design, H, theta), PERFECT_SQUARES * squares) or 1.0)
    if restrictions is not None:
        size = max(_loss(design, H, theta), 1e-6 * design.moments[1]) or 1.0
        restricted = RestrictedSolver(restrictions, H, np.sqrt(size / design.W.sum()))
        # Any slope that is left lies where the Gram matrix is flat. Only a penalty keeps a step there finite.
        descent = (H.T @ _descent(design, H, theta)).ravel() if restrictions.is_penalised else np.zeros(theta.size)
        theta, absolute_gap = restricted.quadratic(theta, assemble_gram(H, design.grams), descent, size)
        gap = min(absolute_gap / max(_loss(design, H, theta) / 2 + restrictions.penalty(theta), size / 2), 1.0)
        method = Method.CONIC if restrictions.conic else method
    return Solution(theta, _loss(design, H, theta), gap, method, time.perf_counter() - started)


def _descent(design: Design, H: Array, theta: Array) -> Array:
    """Return the (q, r) products of ZₐᵀWₐ with each ahead's residuals."""
    return design.Z.products(design.W * design.residuals(H, theta))


def _normal_step(design: Design, H: Array, descent: Array) -> Array:
    if H.shape[0] == H.shape[1]:
        return H.T @ np.stack([solve_normal(gram, row)[0] for gram, row in zip(design.grams, descent, strict=True)])
    right = H.T @ descent
    return solve_normal(assemble_gram(H, design.grams), right.ravel())[0].reshape(right.shape)


def _loss(design: Design, H: Array, theta: Array) -> float:
    cross, squares = design.moments
    B = H @ theta
    loss = squares - 2 * np.vdot(B, cross) + np.vdot(B, design.grams @ B[:, :, None])
    if loss < 1e-4 * squares:  # The difference above has lost its digits.
        loss = np.vdot(design.W, design.residuals(H, theta) ** 2)
    return float(loss)
