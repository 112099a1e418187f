"""A method's runs, each served from the cache where it has been made before."""

from collections.abc import Callable
from typing import Any

from .. import _checks
from .._checks import Array
from ..geometry.beam import plain_arguments
from ..geometry.vector_beam import VectorBeam
from ..pipeline.settings import Settings
from ..scans.scan import Scan
from .contenders import Contender
from .fingerprints import fingerprint
from .run_cache import Record, RunCache
from .trials import Trial, as_record, from_record


class Runs:
    """The costly calls of a `Contender`. Its label plays no part in a key, so a renamed method keeps its runs."""

    def __init__(self, method: Contender, cache: RunCache | None) -> None:
        self.method, self._cache = method, cache
        self._code = self._first_state("")

    def _first_state(self, known: str) -> str:
        """A function may change what it refers to, as by filling a table. It is still known by its first state."""
        if self._cache is None:
            return ""
        try:
            state = fingerprint(self.method.definition({})[0])
            fingerprint(self.method.tune)
        except Exception as error:  # any object may refuse in its own way
            _checks.warn(f"method {self.method.label!r} is not cached: a change to it could go unseen ({error})")
            self._cache = None
            return ""
        return str(self._cache.remembered(("first state", state), lambda: {"state": known or state})["state"])

    def close(self) -> None:
        self._first_state(self._code)

    def _remembered(
        self, what: str, scan: Scan, truth: Any, values: Settings, run: Callable[[], Record]
    ) -> Record:
        if self._cache is None:
            return run()
        geometry = scan.geometry
        beam = type(geometry).__name__, plain_arguments(geometry), geometry.angles_rad, geometry.shifts
        more = [geometry.vectors] if isinstance(geometry, VectorBeam) else []
        options = sorted(self.method.definition(values)[1].items()), sorted(values.items()), self.method.tols
        return self._cache.remembered(
            (what, self._code, options, (*beam, *more), scan.sinogram, scan.ray_weights, truth), run
        )

    def trials(self, scan: Scan, truth: Array, values: Settings) -> list[Trial]:
        def run() -> Record:
            return as_record(self.method.run(scan, truth, values))

        # Whether a stop counts as a budget depends on the one that the table gave.
        what = f"trials within {self.method.settings.get('max_iterations')}"
        return from_record(self._remembered(what, scan, truth, values, run))

    def psnr_of_each_iterate(self, scan: Scan, truth: Array, values: Settings) -> Array:
        def run() -> Record:
            return {"psnr": self.method.psnr_of_each_iterate(scan, truth, values)}

        return self._remembered("iterates", scan, truth, values, run)["psnr"]

    def default_lam(self, scan: Scan, values: Settings) -> float:
        def run() -> Record:
            return {"lam": self.method.default_lam(scan, values)}

        return float(self._remembered("default", scan, None, values, run)["lam"])
