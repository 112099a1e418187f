from .center import find_center as find_center
from .opening import describe as describe
from .opening import load as load
from .opening import open_scan as open_scan
from .scan import Scan as Scan
from .scan_file import ScanFile as ScanFile
