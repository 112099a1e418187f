from .geometry import FanBeam as FanBeam
from .geometry import ParallelBeam as ParallelBeam

__version__: str
