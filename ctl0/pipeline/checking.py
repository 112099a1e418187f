"""Check the settings that a user gave, and put them in a form that a file can hold."""

from collections.abc import Mapping
from typing import Any

from .. import _checks
from ..priors.denoising import name_of
from .methods import DEFAULT_L0_METHOD, DEFAULT_METHOD, METHODS, SETTINGS
from .methods.l0 import NONLOCAL, WITH_PRIOR_IMAGE
from .settings import SHARED_DEFAULTS, Settings


def check_settings(**options: Any) -> Settings:
    """Return the settings that were given (are not None) and that the method uses, as plain values.

    Those of other methods are checked and dropped, so one dict serves while the method is switched.
    A `prior` is not: whoever passes one expects to see its picture. The default has no entry "method", and takes
    the settings of an l0 stage too.
    """
    for name in options.keys() - SETTINGS.keys():
        raise TypeError(f"there is no setting {name!r}; the settings are {', '.join(SETTINGS)}")
    given = {name: SETTINGS[name].check(value) for name, value in options.items() if value is not None}
    picked = [name for name, method in METHODS.items() if method.picked_by in given]
    if given.get("model") == NONLOCAL["model"] and "prior" not in given:
        picked = [NONLOCAL["method"]]
    if "method" not in given and not picked:
        return {name: value for name, value in given.items() if METHODS[DEFAULT_L0_METHOD].uses(name)}
    method = METHODS[given.get("method") or picked[-1]]
    if "prior" in given and not method.uses("prior"):
        raise ValueError(f"method {method.name!r} has no use for prior=; leave one of the two out")
    if given.get("model") == NONLOCAL["model"] and method.uses("model") and method.name != NONLOCAL["method"]:
        # Not an error, since the default's settings may come here with only their method switched.
        _checks.warn(
            f"only method 'piht' solves model='nonlocal', so method {method.name!r} takes its usual model"
        )
        del given["model"]
    return {"method": method.name} | {name: value for name, value in given.items() if method.uses(name)}


def with_method(given: Settings) -> Settings:
    """Name the method of checked settings. With none named, those that only an l0 stage has ask for one."""
    if "method" in given:
        return given
    if given.keys() & {*WITH_PRIOR_IMAGE, "kappa", "memory"}:
        return given | {"method": DEFAULT_L0_METHOD}
    if given.get("l0"):
        return given | {"method": DEFAULT_L0_METHOD, "model": WITH_PRIOR_IMAGE["model"]}
    return given | {"method": DEFAULT_METHOD}


def with_defaults(given: Settings) -> Settings:
    """Add to checked settings those of their method that need no look at the data."""
    given = with_method(given)
    method = METHODS[given["method"]]
    if is_complete(given):
        given = {each.name: each.neutral for each in method.settings if each.neutral is not None} | given
    shared = {name: value for name, value in SHARED_DEFAULTS.items() if method.uses(name)}
    return shared | method.defaults(given) | given


def open_names(settings: Settings) -> set[str]:
    method = METHODS[settings["method"]]
    wanted = {setting.name for setting in method.settings if not setting.optional}
    return wanted - settings.keys() - set(method.unused(settings))


def is_complete(given: Settings) -> bool:
    """Whether nothing is left open, but for settings that came after a release."""
    return all(SETTINGS[name].neutral is not None for name in open_names(given))


def tell_unused(options: Mapping[str, Any], settings: Mapping[str, Any]) -> tuple[str, ...]:
    """Return a note of the options that took no effect. Where the user did not choose the method, warn too."""
    given = {name for name, value in options.items() if value is not None}
    # A single slice has nothing to couple, and l0 = 0 asks the default for no l0 stage.
    unused = sorted(given - settings.keys() - {"coupling", *["l0"] * (options.get("l0") == 0)})
    if not unused:
        return ()
    note = f"method {settings['method']!r} has no use for {', '.join(unused)} here"
    if not given & {"method", "model", "prior"}:
        _checks.warn(f"{note}; leave that out, or name the method that it is for")
    return (note,)


def storable(settings: Mapping[str, Any]) -> Settings:
    """Return the settings as JSON can hold them: a function becomes its name."""
    return {name: name_of(value) if callable(value) else value for name, value in settings.items()}
