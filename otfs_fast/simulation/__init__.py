"""A link's frames, from the bits sent to the errors counted."""

# The blocks load these on first use, which a point's seconds would then count.
import scipy.fft
import scipy.linalg  # noqa: F401
