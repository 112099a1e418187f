"""The parallel beam."""

from .beam import Geometry


class ParallelBeam(Geometry):
    """Parallel rays through an image.

    With X to the right and Y up from `image_center`, a point lands on bin
    ``center + (X cos φ + Y sin φ) / bin_size`` in the view at angle φ.

    Parameters
    ----------
    angles_deg, angles_rad : array_like
        The angle φ of each view, in any order. Give one of the two.
    bins : int
        Detector width.
    image_size : int or (int, int), optional
        Pixels along each side of the image, or ``(height, width)``; `bins` by default.
    center : float, optional
        The 0-based bin on which the rotation axis lands; ``(bins - 1) / 2`` by default.
    bin_size : float
        Width of a bin. Image values are attenuation per unit of this length: 0.2 (mm) gives 1/mm.
    pixel_size : float, optional
        Side of a pixel in the same unit; `bin_size` by default.
    image_center : float or (float, float), optional
        The 0-based pixel index ``(y, x)`` of the rotation axis; the image's middle by default.
    shifts : array_like, optional
        For a sample that moved: in view k the axis lands on bin ``center + shifts[k]``.
    """
