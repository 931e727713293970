"""Masked, weighted least squares on the compressed dr × dr problem."""

import time

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.conic import Restricted
from mpfdist.solvers.design import Design
from mpfdist.solvers.kronecker import assemble, solve_normal
from mpfdist.solvers.restrictions import Restrictions
from mpfdist.solvers.types import Solution


def solve_least_squares(design: Design, H: Array, restrictions: Restrictions | None = None) -> Solution:
    """Minimise Σ W ∘ (Y - HΘZᵀ)². Where cells leave Θ undetermined, the smallest Θ is returned."""
    started = time.perf_counter()
    cross = design.moments[0]
    if H.shape[0] == H.shape[1]:
        theta = H.T @ np.stack([solve_normal(g, c)[0] for g, c in zip(design.grams, cross, strict=True)])
    else:
        right = H.T @ cross
        theta = solve_normal(assemble(H, design.grams), right.ravel())[0].reshape(right.shape)
    gap, method = 0.0, "direct"
    if restrictions is not None:
        # The unrestricted optimum has no slope, so the loss around it is a pure quadratic.
        size = max(_loss(design, H, theta), 1e-6 * design.moments[1]) or 1.0
        restricted = Restricted(restrictions, H, np.sqrt(size / design.W.sum()))
        theta, unproven = restricted.quadratic(theta, assemble(H, design.grams), np.zeros(theta.size), size)
        gap = unproven / max(_loss(design, H, theta) / 2 + restrictions.penalty(theta), size / 2)
        method = "conic" if restrictions.conic else method
    return Solution(theta, _loss(design, H, theta), gap, method, time.perf_counter() - started)


def _loss(design: Design, H: Array, theta: Array) -> float:
    cross, squares = design.moments
    B = H @ theta
    loss = squares - 2 * np.vdot(B, cross) + np.vdot(B, design.grams @ B[:, :, None])
    if loss < 1e-4 * squares:  # the difference above has lost its digits
        loss = np.vdot(design.W, design.residuals(H, theta) ** 2)
    return float(loss)
