"""How often the checks of a scan raise a false alarm, and how often they catch a fault.

python benchmarks/faults.py sound [--scans 300]     no fault: false warnings, losses and the time that checks add
python benchmarks/faults.py faulty [--scans 12]     that many scans with each kind of fault
"""

import argparse
import re
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import random_faults
from random_cones import sound_cone
from random_scans import OBJECTS, simulate, sound

import ctl0

LOSS_DB, CURED_DB = 0.5, 3.0
CONE_EVERY = 8
UNCHECKED = {"stripes": False, "outliers": False, "align": False, "tilt_deg": 0, "hardening": 0}


def timed(function, *arguments, **options):
    """Return a call's result, its warnings and its seconds."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        started = time.perf_counter()
        result = function(*arguments, **options)
    return result, [str(each.message) for each in caught], time.perf_counter() - started


def attempt(path, options, truth):
    """Return the PSNR of a file's default picture, the warnings and the notes."""
    result, warned, _ = timed(lambda: ctl0.reconstruct(ctl0.load(path, **options)))
    return ctl0.psnr(result.image, truth), warned, result.notes


def are_equal(one, other):
    pairs = (one.sinogram, other.sinogram), (one.ray_weights, other.ray_weights)
    return one.geometry == other.geometry and all(np.array_equal(*pair) for pair in pairs)


def on_sound_scans(folder, seeds):
    alarms, losses, doubts, seconds = set(), set(), set(), np.zeros(2)
    for seed in [seeds[0], *seeds]:  # the first run loads the kernels
        scan = sound(seed) if seed % CONE_EVERY else sound_cone(seed)
        options = scan.write(path := folder / "scan.h5")
        checked, warned, checking = timed(ctl0.load, path, **options)
        result, later, solving = timed(ctl0.reconstruct, checked)
        # The centre must be found either way, so the plain scan gets the same.
        unchecked = timed(ctl0.load, path, **options | UNCHECKED | {"center": checked.geometry.center})[0]
        plain = result if are_equal(checked, unchecked) else timed(ctl0.reconstruct, unchecked)[0]
        change = ctl0.psnr(result.image, scan.truth) - ctl0.psnr(plain.image, scan.truth)
        warned += later
        seconds = (seed != seeds[0]) * seconds + [checking, solving]
        is_unsure = any("centre is unsure" in text for text in warned)
        for group, belongs in (alarms, warned), (losses, change < -LOSS_DB), (doubts, is_unsure):
            group.update([seed] if belongs else [])
        if seed in alarms | losses:
            print(f"{scan.label}: {change:+.2f} dB", *warned, sep="\n    ", flush=True)
    print(f"of {len(seeds)} sound scans, {len(losses)} lost {LOSS_DB} dB, and {len(alarms)} got a warning")
    print(f"{len(doubts)} of those were told that the centre is unsure")
    print(f"reading and checking take {seconds[0] / seconds[1]:.0%} of the time of reconstructing")


def typical(seed, fault):
    """A scan in which the fault would do harm."""
    rng = np.random.default_rng([seed, 2])
    fan = bool(fault in (random_faults.reversed_stage, random_faults.wrong_pitch) or rng.random() < 0.2)
    size, views = int(rng.choice([64, 96, 128])), int(rng.choice([40, 60, 90, 150]))
    arc, photons = 360 if fan else int(rng.choice([180, 360])), float(rng.choice([5e3, 2e4, 2e5]))
    kind = OBJECTS[seed % len(OBJECTS)]
    return simulate(seed, kind, size, views, arc, photons, fan, offset=rng.uniform(-3, 3)), rng.uniform(0.5, 2)


def on_faulty_scans(folder, seeds, names):
    print(
        "fault: within 3 dB of the clean scan / named in a warning / in a note / another warning / silently worse"
    )
    clean = {}
    for fault, says in random_faults.FAULTS.items():
        if names and fault.__name__ not in names:
            continue
        counts = [0] * 5
        for seed in seeds:
            scan, strength = typical(seed, fault)
            if scan.label not in clean:
                path, options = random_faults.none(scan, folder / "clean", 0)
                clean[scan.label] = attempt(path, options, scan.truth)[0]
            path, options = fault(typical(seed, fault)[0], folder / "scan", strength)
            score, warned, notes = attempt(path, options, scan.truth)
            is_named = (any(re.search(says, text) for text in texts) for texts in (warned, notes))
            outcome = [score > clean[scan.label] - CURED_DB, *is_named, bool(warned), True].index(True)
            counts[outcome] += 1
            if outcome > 1:
                loss = score - clean[scan.label]
                print(f"    {scan.label}, strength {strength:.1f}: {loss:+.1f} dB", *warned, sep="\n        ")
        print(f"{fault.__name__}: {' / '.join(map(str, counts))}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("which", choices=["sound", "faulty"])
    parser.add_argument("faults", nargs="*", help="only these")
    parser.add_argument("--scans", type=int)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    count = arguments.scans or (300 if arguments.which == "sound" else 12)
    seeds = range(arguments.first_seed, arguments.first_seed + count)
    with tempfile.TemporaryDirectory() as folder:
        if arguments.which == "sound":
            on_sound_scans(Path(folder), seeds)
        else:
            on_faulty_scans(Path(folder), seeds, arguments.faults)


if __name__ == "__main__":
    main()
