"""Medians, percentiles and confidence intervals over starts. NaN values are left out."""

import numpy as np

# The 97.5th percentile of the standard normal distribution.
_Z95 = 1.959963984540054


def median(values: np.ndarray) -> float:
    values = values[~np.isnan(values)]
    return float(np.median(values)) if values.size else np.nan


def percentile_range(values: np.ndarray) -> tuple[float, float]:
    """The 5th and the 95th percentile. `np.percentile` takes ten times as long on a few values."""
    if not (size := (values := np.sort(values[~np.isnan(values)])).size):
        return np.nan, np.nan
    low, high = np.interp(np.array([0.05, 0.95]) * (size - 1), np.arange(size), values)
    return float(low), float(high)


def median_interval(values: np.ndarray) -> tuple[float, float]:
    """The distribution-free 95% interval from two order statistics; NaN for under six values."""
    from scipy.special import bdtr

    values = np.sort(values[~np.isnan(values)])
    outside = int(np.sum(bdtr(np.arange(values.size // 2), values.size, 0.5) <= 0.025))
    return (float(values[outside - 1]), float(values[-outside])) if outside else (np.nan, np.nan)


def wilson_interval(count: int, total: int) -> tuple[float, float]:
    """Wilson's 95% score interval (1927). scipy.stats has it too, but takes 0.5 s to import."""
    middle, size = count + _Z95**2 / 2, total + _Z95**2
    half = _Z95 * np.sqrt(count * (total - count) / total + _Z95**2 / 4)
    return float(max((middle - half) / size, 0)), float(min((middle + half) / size, 1))
