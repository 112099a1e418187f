from . import optimize as optimize
from . import scans as scans
from ._checks import DataWarning as DataWarning
from .experiments.compressive_sensing import sensing as sensing
from .geometry import FanBeam as FanBeam
from .geometry import ParallelBeam as ParallelBeam
from .metrics import psnr as psnr
from .metrics import ssim as ssim
from .noise import add_gaussian_noise as add_gaussian_noise
from .noise import add_photon_noise as add_photon_noise
from .operators.frames import Framelet as Framelet
from .operators.frames import Wavelet as Wavelet
from .operators.projector import Projector as Projector
from .phantoms import phantom as phantom
from .phantoms import phantom_names as phantom_names
from .phantoms import phantom_sinogram as phantom_sinogram
from .phantoms import shepp_logan as shepp_logan
from .reconstruction import reconstruct as reconstruct
from .scans.center import find_center as find_center
from .scans.opening import load as load
from .scans.scan import Scan as Scan
from .slices import Reconstruction as Reconstruction
from .volumes.driver import reconstruct_file as reconstruct_file
from .volumes.saving import save as save

__version__: str
