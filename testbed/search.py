"""Maximisation by a dense grid and refinement. It finds lower bounds, and proves nothing."""

import numpy as np


def maximise_each(objective, lower, upper, points=1001, peaks=3):
    """The best (arguments, values) found for n problems of one variable.

    `objective` maps an (n, k) array to another, a row for each problem.
    """
    lower, upper = (np.asarray(bound, float).reshape(-1, 1) for bound in (lower, upper))
    grid = np.clip(lower + (upper - lower) * np.linspace(0, 1, points), lower, upper)
    values = objective(grid)
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    is_peak = (values >= padded[:, :-2]) & (values >= padded[:, 2:])
    highest = np.argpartition(np.where(is_peak, -values, np.inf), peaks, axis=1)[:, :peaks]

    rows = np.arange(len(grid))
    best, best_value = np.zeros(len(grid)), np.full(len(grid), -np.inf)
    for column in highest.T:
        centre, width = grid[rows, column], (upper - lower) / (points - 1)
        for _ in range(12):
            near = np.clip(centre[:, None] + width * np.linspace(-1, 1, 17), lower, upper)
            near_values = objective(near)
            centre, value = near[rows, near_values.argmax(axis=1)], near_values.max(axis=1)
            width = width / 8
        best, best_value = np.where(value > best_value, centre, best), np.maximum(value, best_value)
    return best, best_value


def maximise(objective, axes, peaks=4):
    """The best value found for a function of a few variables, from the grid of the given axes.

    `objective` takes one array for each variable, and is -inf where the point is not allowed.
    """
    values = objective(*np.meshgrid(*axes, indexing="ij"))
    best = values.max()
    for _ in range(peaks):
        index = np.unravel_index(values.argmax(), values.shape)
        if values[index] == -np.inf:
            break
        values[tuple(slice(max(i - 3, 0), i + 4) for i in index)] = -np.inf
        centre = [axis[i] for axis, i in zip(axes, index, strict=True)]
        best = max(best, _zoom(objective, axes, centre))
    return float(best)


def _zoom(objective, axes, centre):
    offsets = np.linspace(-1, 1, 13)
    widths = np.array([np.diff(axis).max() for axis in axes])
    for _ in range(12):
        near = [
            np.clip(c + w * offsets, axis[0], axis[-1])
            for c, w, axis in zip(centre, widths, axes, strict=True)
        ]
        values = objective(*np.meshgrid(*near, indexing="ij"))
        index = np.unravel_index(values.argmax(), values.shape)
        centre = [axis[i] for axis, i in zip(near, index, strict=True)]
        widths = widths / 5
    return values.max()
