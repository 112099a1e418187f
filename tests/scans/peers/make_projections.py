"""Write projections.npz: what ASTRA and svmbir project from two small images. Needs the benchmark extra."""

import json
import tempfile
from pathlib import Path

import astra
import numpy as np
import svmbir

ANGLES = np.array([0.1, 0.9, 1.7, 2.2, 3.0, 4.1, 5.5])


def blobs(size):
    y, x = np.mgrid[:size, :size] / size
    spots = [(1.0, 0.35, 0.4, 0.07), (0.6, 0.62, 0.3, 0.05), (0.8, 0.5, 0.7, 0.06)]
    return sum(height * np.exp(-((y - v) ** 2 + (x - u) ** 2) / (2 * s**2)) for height, v, u, s in spots)


def astra_cases(size):
    plain, shifted = astra.create_vol_geom(size, size), astra.create_vol_geom(size, size, -9, 15, -14, 10)
    parallel = astra.create_proj_geom("parallel", 1.0, 2 * size - 21, ANGLES)
    fan = astra.create_proj_geom("fanflat", 1.3, size + 20, ANGLES, 70, 40)
    yield parallel, plain
    yield astra.create_proj_geom("parallel", 0.7, 52, ANGLES), shifted
    yield fan, plain
    yield astra.geom_postalignment(parallel, 2.5), plain
    yield astra.geom_postalignment(fan, -3.25), shifted


def svmbir_cases():
    fan = {"dist_source_detector": 110.0, "magnification": 1.6, "center_offset": 1.5}
    yield {}
    yield {"center_offset": -2.25, "delta_channel": 0.5, "delta_pixel": 0.6}
    yield {"geometry": "fan-flat", **fan}
    yield {"geometry": "fan-curved", **fan}


def main():
    arrays, cases = {}, []
    for size in (40, 41):
        image = arrays[f"image{size}"] = blobs(size).astype(np.float32)
        for proj_geom, vol_geom in astra_cases(size):
            kind = "strip_fanflat" if "fan" in proj_geom["type"] else "strip"
            kind = kind.replace("strip", "line") if proj_geom["type"] == "fanflat_vec" else kind
            projector = astra.create_projector(kind, proj_geom, vol_geom)
            arrays[str(len(cases))] = astra.create_sino(image, projector)[1]
            cases.append(("astra", size, {"proj_geom": proj_geom, "vol_geom": vol_geom}))
        for options in svmbir_cases():
            with tempfile.TemporaryDirectory() as cache:
                arrays[str(len(cases))] = svmbir.project(
                    image[None], ANGLES, size + 12, svmbir_lib_path=cache, verbose=0, **options
                )
            cases.append(("svmbir", size, {"angles": ANGLES, "num_rows": size, "num_cols": size, **options}))
    listing = json.dumps(cases, default=lambda value: value.tolist())
    np.savez_compressed(Path(__file__).with_name("projections.npz"), cases=listing, **arrays)


if __name__ == "__main__":
    main()
