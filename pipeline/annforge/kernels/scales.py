"""Float32 holds squares only of values from 1e-19 to 1e19. Scaling by powers of two is exact."""

from __future__ import annotations

import math

LARGEST_POINT = 2.0**50  # float32 points are clipped to this, so that their distances are finite
# To encode, a codebook is scaled to about LARGEST_WORD, and residuals are clipped to a multiple of
# that. Much further out all codewords would seem equally far, and an outlier would get any code.
LARGEST_WORD, RESIDUAL_REACH = 2.0**32, 256.0
_SMALLEST = 2.0**-30


def scale_to(target: float, size: float) -> float:
    """The power of two that brings a size to about the target, as far as float32 holds it."""
    return min(math.ldexp(target, -math.frexp(size)[1]), 2.0**120)


def magnification(size: float) -> float:
    """A power of two that keeps the squares of such values from underflowing. It is mostly 1."""
    return max(1.0, scale_to(_SMALLEST, size))
