"""The `design` command."""

from dataclasses import asdict, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from observatory.cli.options import Json, Plot, check_writable, parsed, within
from observatory.cli.output import print_json, print_table
from skymodel.errors import InputError

if TYPE_CHECKING:
    from observatory.design.conditions import Conditions

_RANGE_STEPS = 12
_MAX_DESIGNS = 200_000  # so that a slip in a range cannot run for minutes
_VALUES = "One value, a list a,b,c, or a range LOW:HIGH or LOW:HIGH:COUNT."
_SITE, _CAMERA, _OBJECT = (
    partial(typer.Option, rich_help_panel=panel) for panel in ("The site", "The optics and camera", "The object")
)
_Number = float | None


def design(
    aperture_m: Annotated[str, typer.Option(metavar="D", help=_VALUES)],
    f_number: Annotated[str, typer.Option(metavar="N", help=_VALUES)],
    pixel_um: Annotated[str, typer.Option(metavar="P", help=_VALUES)],
    preset: Annotated[str | None, _SITE(help="atlanta (the default), antarctic, or reconso (in orbit).")] = None,
    config: Annotated[Path | None, _SITE(metavar="FILE", help="Take the site from an observatory.toml.")] = None,
    sky: Annotated[_Number, _SITE(help="Magnitudes per square arcsecond.")] = None,
    seeing: Annotated[_Number, _SITE(help="Arcseconds, with any jitter of the mount.")] = None,
    air_transmittance: Annotated[_Number, _SITE()] = None,
    optics_transmittance: Annotated[_Number, _CAMERA()] = None,
    secondary_transmittance: Annotated[_Number, _CAMERA()] = None,
    quantum_efficiency: Annotated[_Number, _CAMERA()] = None,
    dark_current: Annotated[_Number, _CAMERA(help="Electrons per pixel and second.")] = None,
    read_noise: Annotated[_Number, _CAMERA(help="Electrons.")] = None,
    sensor_px: Annotated[_Number, _CAMERA(help="The side of a square sensor.")] = None,
    snr: Annotated[_Number, _CAMERA(help="What a detection needs.")] = None,
    exposure_s: Annotated[_Number, _CAMERA(help="By default, that of the highest information rate.")] = None,
    altitude_km: Annotated[_Number, _OBJECT()] = None,
    diameter_m: Annotated[_Number, _OBJECT(help="Of a sphere.")] = None,
    magnitude: Annotated[_Number, _OBJECT(help="In place of the sphere's.")] = None,
    rate: Annotated[_Number, _OBJECT(help="Arcseconds a second across the sensor; 15 if geostationary.")] = None,
    density: Annotated[_Number, _OBJECT(help="Objects per square degree.")] = None,
    trade: Annotated[
        str, typer.Option(help="What a front trades depth against: information or field.")
    ] = "information",
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Say how well a telescope would find and measure satellites; for ranges, which designs are best."""
    from observatory.design.metrics import Design
    from observatory.design.trades import Trade, knee, pareto_front, sensitivities

    check_writable("--plot", plot)
    if trade not in ("information", "field"):
        raise InputError(f"--trade: must be information or field, not {trade!r}")
    against: Trade = "field" if trade == "field" else "information"
    given = (
        ("sky_magnitude_arcsec2", "--sky", sky, 0, 40),
        ("seeing_arcsec", "--seeing", seeing, 0, 3600),
        ("air_transmittance", "--air-transmittance", air_transmittance, 0.001, 1),
        ("optics_transmittance", "--optics-transmittance", optics_transmittance, 0.001, 1),
        ("secondary_transmittance", "--secondary-transmittance", secondary_transmittance, 0.001, 1),
        ("quantum_efficiency", "--quantum-efficiency", quantum_efficiency, 0.001, 1),
        ("dark_e_px_s", "--dark-current", dark_current, 0, 1e6),
        ("read_noise_e", "--read-noise", read_noise, 0, 1e4),
        ("sensor_px", "--sensor-px", sensor_px, 1, 1e6),
        ("needed_snr", "--snr", snr, 1, 1e4),
        ("altitude_km", "--altitude-km", altitude_km, 100, 1e6),
        ("diameter_m", "--diameter-m", diameter_m, 0.001, 1000),
        ("given_magnitude", "--magnitude", magnitude, -10, 35),
        ("given_rate_arcsec_s", "--rate", rate, 0.001, 1e6),
        ("objects_per_deg2", "--density", density, 1e-9, 1e6),
    )
    changes = {name: within(flag, value, low, high) for name, flag, value, low, high in given if value is not None}
    conditions = replace(_site(preset, config), **changes)
    exposure_s = None if exposure_s is None else within("--exposure-s", exposure_s, 1e-9, 1e5)
    apertures_m = _values("--aperture-m", aperture_m, 0.001, 50)
    f_numbers = _values("--f-number", f_number, 0.5, 200)
    pixels_um = _values("--pixel-um", pixel_um, 0.1, 1000)
    if (count := len(apertures_m) * len(f_numbers) * len(pixels_um)) > _MAX_DESIGNS:
        raise InputError(f"the ranges make {count} designs, and the most is {_MAX_DESIGNS}; lower their counts")
    designs = [Design(*variables, conditions) for variables in product(apertures_m, f_numbers, pixels_um)]
    front = pareto_front(designs, against)
    chosen = knee(front, against)
    figures = chosen.to_json(exposure_s)
    sensitivity_rows = sensitivities(chosen, exposure_s)
    rows = [member.to_json(exposure_s) for member in front]
    if plot:
        from observatory.plots.designs import plot_design, plot_front

        if count > 1:
            plot_front(designs, front, chosen, plot)
        else:
            plot_design(chosen, sensitivity_rows, plot)
    if as_json:
        under = {name: value for name, value in asdict(conditions).items() if not name.startswith("given_")}
        under["rate_arcsec_s"] = conditions.rate_arcsec_s
        print_json({**figures, "conditions": under, "sensitivities": sensitivity_rows, "designs": count, "front": rows})
    else:
        _print(figures, sensitivity_rows, rows, count)


def _print(
    figures: dict[str, Any], sensitivity_rows: list[dict[str, Any]], front: list[dict[str, Any]], count: int
) -> None:
    if count > 1:
        print(f"The Pareto front: {len(front)} of {count} designs")
        print_table(front, dict.fromkeys(list(figures)[:8], ".4g"), "")
        print("\nIts knee")
    print_table(
        [{"figure": name, "value": value} for name, value in figures.items()], {"figure": "", "value": ".4g"}, ""
    )
    print("\nWhat one step in each variable adds")
    print_table(
        sensitivity_rows, {"variable": "", "step": "g", **dict.fromkeys(list(sensitivity_rows[0])[2:], ".3g")}, ""
    )


def _site(preset: str | None, config: Path | None) -> "Conditions":
    """Return the observing conditions of a preset, or of an observatory's configuration."""
    from observatory.config.file import read_config
    from observatory.design.conditions import PRESETS, Conditions
    from skymodel.radiometry import ZERO_MAGNITUDE_PHOTONS_M2_S, airmass, sky_magnitude_arcsec2

    if config is None:
        if (name := (preset or "atlanta").lower()) not in PRESETS:
            raise InputError(f"--preset: there is no {preset!r}; choose from {', '.join(PRESETS)}")
        return PRESETS[name]
    if preset:
        raise InputError("--preset and --config each name a site; give one of them")
    settings = read_config(config)
    elevation_deg = Conditions.elevation_deg
    radiometry = settings.radiometry
    airmasses = float(airmass(elevation_deg))
    return Conditions(
        float(sky_magnitude_arcsec2(radiometry.sky_magnitude_arcsec2, -90, elevation_deg)),
        radiometry.seeing_arcsec * airmasses**0.6,  # Kolmogorov turbulence: as the airmass to the power 3/5
        10 ** (-0.4 * settings.pipeline.extinction_magnitude * airmasses),
        secondary_transmittance=1.0,
        optics_transmittance=1.0,
        quantum_efficiency=radiometry.efficiency,
        dark_e_px_s=radiometry.dark_e_px_s,
        read_noise_e=radiometry.read_noise_e,
        zero_magnitude_photons_m2_s=ZERO_MAGNITUDE_PHOTONS_M2_S,
    )


def _values(flag: str, text: str, low: float, high: float) -> list[float]:
    """Return the values of an option that is one number, a list or a range."""
    import numpy as np

    from skymodel.files.table import parse_number

    text = text.replace("..", ":")
    is_range = ":" in text
    number = partial(parse_number, name="a value")
    numbers = [parsed(flag, number, part.strip()) for part in text.split(":" if is_range else ",")]
    if not is_range:
        return sorted({within(flag, value, low, high) for value in numbers})
    first, last, count, *extra = [*numbers, _RANGE_STEPS] if len(numbers) == 2 else numbers
    if extra or not (first < last and count == int(count) and 2 <= count <= _MAX_DESIGNS):
        raise InputError(f"{flag}: {text!r} is not a range; write LOW:HIGH or LOW:HIGH:COUNT, as in 0.2:1.3:12")
    return list(
        np.linspace(within(flag, first, low, high), within(flag, last, low, high), int(count)).round(9).tolist()
    )
