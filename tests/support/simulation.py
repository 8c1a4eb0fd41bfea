"""Answers drawn from a graded response model with known parameters."""

import numpy as np


def simulate(people, slopes, thresholds, seed=1, missing=0.0):
    """Values from 1 up, with NaN for a skipped item. `thresholds` has a row for each item."""
    random, slopes = np.random.default_rng(seed), np.asarray(slopes)
    latent = slopes * random.normal(size=(people, 1)) + random.logistic(size=(people, len(slopes)))
    values = 1.0 + (latent[:, :, None] > slopes[:, None] * np.asarray(thresholds)).sum(axis=2)
    return np.where(random.random(values.shape) < missing, np.nan, values)


def save(path, values, names=None):
    header = ",".join(names or [f"i{number}" for number in range(values.shape[1])])
    rows = (",".join("" if np.isnan(value) else f"{value:g}" for value in row) for row in values)
    path.write_text("\n".join([header, *rows]) + "\n", "utf-8")
    return path
