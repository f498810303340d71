"""How many random narrow fields are solved with no option, from source lists. It needs a Tycho-2 index installed."""

import argparse

import numpy as np

from pipeline.detect.sources import Sources
from pipeline.frames.frame import FrameInfo
from pipeline.solve.catalogs import default_catalogs
from pipeline.solve.solver import FieldSolver
from skymodel.sky.directions import Direction

SIDE_PX = 1500
FAINT_STARS = 80
POINTING_SIGMA_ARCSEC = 180


def random_field(seed, catalog, is_elsewhere=False):
    """A frame's header, its sources and its true centre. Stars are 0.2" off the catalogue, and 0.3 mag."""
    rng = np.random.default_rng(seed)
    centre = Direction(rng.uniform(0, 360), np.degrees(np.arcsin(rng.uniform(-1, 1))))
    scale_arcsec_px = rng.uniform(0.35, 0.5) * 3600 / SIDE_PX
    stars = catalog.around(centre, 0.4)
    on_sky_arcsec = (centre.project_arcsec(stars.vectors) + rng.normal(0, 0.2, (len(stars), 2))) @ [1, 1j]
    turned_px = on_sky_arcsec * np.exp(2j * np.pi * rng.random()) / scale_arcsec_px
    positions_px = (turned_px.conjugate() if rng.random() < 0.5 else turned_px) + (SIDE_PX - 1) / 2 * (1 + 1j)
    is_inside = (np.abs(positions_px.real / SIDE_PX - 0.5) < 0.5) & (np.abs(positions_px.imag / SIDE_PX - 0.5) < 0.5)

    positions_px = np.append(positions_px[is_inside], rng.uniform(0, SIDE_PX, (FAINT_STARS, 2)) @ [1, 1j])
    faint = np.maximum(15 + np.log10(rng.random(FAINT_STARS)) / 0.4, 11)
    fluxes = 10 ** (0.4 * (22 - rng.normal(np.append(stars.magnitudes[is_inside], faint), 0.3)))
    sources = Sources.sorted(positions_px, np.full(len(fluxes), 0.1), fluxes, fluxes / 60)
    error_arcsec = rng.normal(0, POINTING_SIGMA_ARCSEC, 2) + 36000 * is_elsewhere
    header = {
        "hints": (Direction.of(centre.deproject(error_arcsec)),),
        "width_px": SIDE_PX,
        "height_px": SIDE_PX,
    }
    info = FrameInfo(name="", scale_arcsec_px=scale_arcsec_px * rng.uniform(0.99, 1.01), **header)
    return info, sources, centre, int(is_inside.sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    catalog = next(default_catalogs(0.2))
    for is_elsewhere in (False, True):
        right = wrong = enough = 0
        for seed in range(options.first_seed, options.first_seed + options.runs):
            info, sources, centre, known = random_field(seed, catalog, is_elsewhere)
            solution = FieldSolver(info, sources, catalog).solve(None, None, False).solution
            is_right = bool(solution) and solution.plate.centre.separation_deg(centre) < 5 / 3600
            right += is_right
            wrong += bool(solution) and not is_right
            enough += known >= 4
        pointing = "14 degrees off" if is_elsewhere else "3' off"
        print(f"pointing {pointing}: {right} of {options.runs} solved, {wrong} falsely; {enough} had four known stars")


if __name__ == "__main__":
    main()
