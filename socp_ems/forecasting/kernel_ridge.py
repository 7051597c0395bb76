"""Kernel ridge regression with a linear plus a Gaussian kernel, at a cost that is linear in the samples."""

from dataclasses import dataclass

import numpy as np

_LANDMARKS = 250
_GAMMA = 1.0
# Penalties are in days of data: the samples of one day share its weather, and count as about one.
_PENALTIES = (100.0, 3.0, 0.6, 0.12, 0.025)
_LINEAR_PENALTY = 10.0
# A lighter penalty must win clearly: the error across folds is itself noisy.
_HANDICAPS = np.array([0.0, 0.025, 0.03, 0.035, 0.04])
_SIGNAL_WEIGHT = 0.6


@dataclass(frozen=True)
class KernelModel:
    """f(x) = slopes . x + sum of weights * exp(-|stretch * x - landmark|²), in plain numpy for speed."""

    stretch: np.ndarray
    landmarks: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray

    def predict(self, inputs: np.ndarray) -> np.ndarray:
        return inputs @ self.slopes + _gaussian(inputs * self.stretch, self.landmarks) @ self.weights


def fit_kernel_ridge(
    inputs: np.ndarray,
    outputs: np.ndarray,
    evidence: np.ndarray,
    folds: np.ndarray,
    days: int,
    caution: float,
) -> tuple[KernelModel, np.ndarray]:
    """The model, and each sample's prediction by a model that did not see its fold.

    The linear kernel takes the leading columns, one for each entry of `evidence`, which eases its penalty.
    The Gaussian kernel is Nyström's approximation, and its penalty is chosen by the error across folds.
    `caution` multiplies the margin by which a lighter penalty must win.
    """
    from scipy.linalg import cho_factor, cho_solve

    signals = len(evidence)
    stretch = np.where(np.arange(inputs.shape[1]) < signals, _SIGNAL_WEIGHT, 1.0)
    stretch *= np.sqrt(_GAMMA / (stretch**2).sum())
    landmarks = (inputs * stretch)[np.random.RandomState(0).permutation(len(inputs))[:_LANDMARKS]]
    count = len(landmarks)
    design = np.hstack([_gaussian(inputs * stretch, landmarks), inputs[:, :signals]])
    # With this penalty the weights are those of ridge regression on Nyström's features.
    gram = _gaussian(landmarks, landmarks) + 1e-6 * np.eye(count)

    per_day = len(outputs) / days
    linear_penalty = np.diag(np.r_[np.zeros(count), _LINEAR_PENALTY * per_day / evidence])

    members = [folds == fold for fold in np.unique(folds)]
    blocks = [design[rows] for rows in members]
    squares = [block.T @ block for block in blocks]
    moments = [block.T @ outputs[rows] for block, rows in zip(blocks, members, strict=True)]
    all_squares, all_moments = np.sum(squares, axis=0), np.sum(moments, axis=0)

    def solve(square: np.ndarray, moment: np.ndarray, penalty: float) -> np.ndarray:
        matrix = square + linear_penalty
        matrix[:count, :count] += penalty * per_day * gram
        return cho_solve(cho_factor(matrix, check_finite=False), moment, check_finite=False)

    held_out = np.empty((len(_PENALTIES), len(outputs)))
    for rows, block, square, moment in zip(members, blocks, squares, moments, strict=True):
        solutions = [solve(all_squares - square, all_moments - moment, penalty) for penalty in _PENALTIES]
        held_out[:, rows] = np.array(solutions) @ block.T
    losses = ((held_out - outputs) ** 2).sum(axis=1)
    best = int(np.argmin(losses * (1 + caution * _HANDICAPS)))
    solution = solve(all_squares, all_moments, _PENALTIES[best])
    slopes = np.r_[solution[count:], np.zeros(inputs.shape[1] - signals)]
    return KernelModel(stretch, landmarks, solution[:count], slopes), held_out[best]


def _gaussian(points: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    exponent = points @ (2 * landmarks.T)
    exponent -= (points**2).sum(axis=1)[:, None]
    exponent -= (landmarks**2).sum(axis=1)
    return np.exp(exponent, out=exponent)
