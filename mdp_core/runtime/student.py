"""Student's interval for a mean."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import stdtrit

CONFIDENCE = 0.95


def half_width(samples: np.ndarray, confidence: float) -> Any:
    """Of the interval for the mean along the first axis."""
    n = len(samples)
    if n < 2:
        return np.full(samples.shape[1:], np.inf)[()]
    return stdtrit(n - 1, (1 + confidence) / 2) * samples.std(axis=0, ddof=1) / n**0.5
