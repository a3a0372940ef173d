"""One step of a stiff ODE solver in every lane at once, each lane with its own step size.

The method is RODAS (Hairer and Wanner, Solving Ordinary Differential Equations II, section VI.4): order 4,
L-stable, with an error estimate and a cubic interpolant that both hold up on stiff problems.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vecssa.kernels.arrays import Floats

_GAMMA = 0.25
_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
# For each stage after the first: the weights of earlier stages in its state, and in its right-hand side.
_STAGES = [
    np.array(weights)
    for weights in (
        [[1.544], [-5.6688]],
        [[0.9466785280815826, 0.2557011698983284], [-2.430093356833875, -0.2063599157091915]],
        [
            [3.314825187068521, 2.896124015972201, 0.9986419139977817],
            [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
        ],
        [_FIFTH, [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160]],
        [
            [*_FIFTH, 1.0],
            [
                8.083246795921522,
                -7.981132988064893,
                -31.52159432874371,
                16.31930543123136,
                -6.058818238834054,
            ],
        ],
    )
]
_CURVE = np.array(
    [
        [*_FIFTH, 1.0, 1.0],
        [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662, 0],
        [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872, 0],
    ]
)
_ELIMINATED = 8  # up to this many variables, elimination across lanes beats LAPACK lane by lane


def rosenbrock_step(
    slope_after: Callable[[Floats], Floats], slope: Floats, jacobian: Floats, step: Floats
) -> tuple[Floats, Floats]:
    """The step's curve (3, variable, lane), for `along`, and its estimated error (variable, lane).

    `slope_after` gives the derivatives after a change to the coupled variables. These come first, and
    `jacobian` is over (variable, coupled variable, lane). The rest are integrals that nothing depends on.
    """
    coupled, scaled = jacobian.shape[1], _GAMMA * step
    inverse = _inverse(np.eye(coupled)[:, :, None] / scaled - jacobian[:coupled])
    stages = np.empty((6, *slope.shape))
    flat = stages.reshape(6, -1)
    for index, stage in enumerate(stages):
        if index:
            change, pull = (_STAGES[index - 1] @ flat[:index]).reshape(2, *slope.shape)
            slope = slope_after(change[:coupled]) + pull / step
        np.einsum("ijn,jn->in", inverse, slope[:coupled], out=stage[:coupled])
        stage[coupled:] = scaled * (
            slope[coupled:] + np.einsum("ijn,jn->in", jacobian[coupled:], stage[:coupled])
        )
    return (_CURVE @ flat).reshape(3, *slope.shape), stages[-1]


def step_factor(excess: Floats) -> Floats:
    """What to multiply a step by, whose error was `excess` times what is allowed."""
    return np.fmin(np.fmax(0.85 / np.sqrt(np.sqrt(excess)), 0.1), 6.0)


def along(curve: Floats, share: Floats) -> Floats:
    """The change in each variable after a share of the step."""
    return share * (curve[0] + (1 - share) * (curve[1] + share * curve[2]))


def share_reaching(curve: Floats, level: Floats) -> Floats:
    """Where each rising curve (3, lane) reaches its level: Newton's method, kept inside a bracket."""
    low, high, share = np.zeros(level.size), np.ones(level.size), level / curve[0]
    for _ in range(60):
        excess = along(curve, share) - level
        if np.abs(excess / curve[0]).max() < 1e-9:
            break
        low, high = np.where(excess <= 0, share, low), np.where(excess >= 0, share, high)
        guess = share - excess / (curve[0] + (1 - 2 * share) * curve[1] + share * (2 - 3 * share) * curve[2])
        share = np.where((guess >= low) & (guess <= high), guess, (low + high) / 2)
    return share


def _inverse(matrix: Floats) -> Floats:
    """Of each lane's matrix (row, column, lane), which is overwritten.

    A poor pivot only gets the step refused, and a shorter step makes the diagonal dominant.
    """
    if len(matrix) > _ELIMINATED:
        try:
            return np.asarray(np.linalg.inv(matrix.transpose(2, 0, 1)), np.float64).transpose(1, 2, 0)
        except np.linalg.LinAlgError:
            pass  # elimination confines the NaN to the lane that is singular
    for row in range(len(matrix)):
        column = matrix[:, row].copy()
        matrix[:, row] = 0
        matrix[row, row] = 1
        matrix[row] /= column[row]
        column[row] = 0
        matrix -= column[:, None] * matrix[row]
    return matrix
