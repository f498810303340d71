"""A night's plan on a timeline and on the sky. Each observation has the same colour in both, by its time."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from drivers.axes import azimuth_elevation_deg
from observatory.planning.preview import Preview
from observatory.planning.tracks import sun_and_moon
from observatory.planning.windows import horizon_deg
from observatory.plots.figure import plain, save
from skymodel.arrays import Array
from skymodel.time.scales import posix_from_tai
from skymodel.time.utc import format_utc
from skymodel.visibility.view import view_from

_MAX_NAMED_ROWS = 50  # more names would not fit
_SIN_TWILIGHT_ELEVATION = np.sin(np.radians(-18))  # astronomical twilight
_UP = 2  # the vertical component of the directions to the Sun and the Moon
# These are enough for smooth lines. The Moon is marked at only some of the times.
_TIMES_PER_NIGHT = 400
_TIMES_PER_TRACK = 24
_TIMES_PER_MOON_DOT = 8
# A bar is never so small that more than these would fit, or it would vanish in a long or a crowded night.
_MAX_BARS_ACROSS = 250
_MAX_BARS_DOWN = 150


def plot_plan(preview: Preview, path: Path) -> None:
    """Plot the planned observations against time with twilight and moonlight, and their tracks across the sky."""
    nights = preview.nights or [preview.horizon]
    start_tai_s = nights[0].start_tai_s
    tai_s = np.linspace(start_tai_s, nights[-1].end_tai_s, _TIMES_PER_NIGHT)
    # Adding this to a time gives the seconds since the midnight UTC before the night.
    offset_s = float(posix_from_tai(start_tai_s)) % 86400 - start_tai_s
    hours = (tai_s + offset_s) / 3600
    sun, moon = sun_and_moon(preview.limits.site, tai_s)

    colour_scale = ScalarMappable(Normalize(hours[0], hours[-1]), colormaps["turbo"])
    slot_hours = [(np.array(slot.span) + offset_s) / 3600 for slot in preview.plan.slots]
    slot_colours = [colour_scale.to_rgba(np.array(start_h)) for start_h, _ in slot_hours]
    clock_format = FuncFormatter(_clock_text)

    figure = Figure((15, 7.5), layout="constrained")
    timeline = figure.add_subplot(1, 2, 1)
    _draw_slot_bars(timeline, preview, slot_hours, slot_colours, min_width_h=np.ptp(hours) / _MAX_BARS_ACROSS)
    _shade_bright_hours(timeline, hours, sun, moon)
    timeline.set(xlim=hours[[0, -1]], xlabel=f"UTC, from {format_utc(tai_s[0])[:10]}")
    timeline.xaxis.set(major_formatter=clock_format, major_locator=MaxNLocator(8, steps=[1, 2, 2.5, 5, 10]))

    sky = figure.add_subplot(1, 2, 2, projection="polar")
    _draw_sky(sky, preview, slot_colours, moon)
    figure.colorbar(colour_scale, ax=sky, format=clock_format, label="UTC", shrink=0.7)
    save(figure, path)


def _clock_text(hours: float, _position: object) -> str:
    hour, minute = divmod(round(hours * 60) % (24 * 60), 60)
    return f"{hour:02d}:{minute:02d}"


def _draw_slot_bars(
    axes: Axes, preview: Preview, slot_hours: list[Array], colours: list[Array], min_width_h: float
) -> None:
    """Draw a row for each object, with a bar from the start to the end of each of its slots."""
    slots = preview.plan.slots
    names = {slot.elements.norad_id: slot.elements.name or str(slot.elements.norad_id) for slot in slots}
    rows = {norad_id: row for row, norad_id in enumerate(names)}
    bar_height = max(0.7, len(rows) / _MAX_BARS_DOWN)
    for slot, (start_h, end_h), colour in zip(slots, slot_hours, colours, strict=True):
        width_h = max(end_h - start_h, min_width_h)
        axes.barh(rows[slot.elements.norad_id], width_h, bar_height, start_h, color=colour, zorder=3)

    axes.set(ylim=(max(len(rows), 1), -1))
    axes.set_title(f"{len(slots)} observations; {len(preview.plan.left_out)} left out")
    if len(rows) <= _MAX_NAMED_ROWS:
        axes.set_yticks(list(rows.values()), [plain(name) for name in names.values()], fontsize=8)
    else:
        axes.set_ylabel("Objects, in order of their first visit")
    axes.grid(alpha=0.25)


def _shade_bright_hours(axes: Axes, hours: Array, sun: Array, moon: Array) -> None:
    """Shade the hours of twilight and of moonlight, given unit vectors in the site's frame, shape (n, 3)."""
    band: dict[str, Any] = {"y1": 0, "y2": 1, "transform": axes.get_xaxis_transform(), "linewidth": 0, "alpha": 0.15}
    axes.fill_between(hours, where=sun[:, _UP] > _SIN_TWILIGHT_ELEVATION, color="C0", label="Twilight", **band)
    axes.fill_between(hours, where=moon[:, _UP] > 0, color="gold", label="Moon up", **band)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.07), ncols=2)


def _draw_sky(axes: Axes, preview: Preview, colours: list[Array], moon: Array) -> None:
    """Draw the slots' tracks, the horizon limit and the Moon, on polar axes of azimuth and zenith distance."""
    limits = preview.limits
    for slot, colour in zip(preview.plan.slots, colours, strict=True):
        view = view_from(limits.site, slot.elements, np.linspace(*slot.span, _TIMES_PER_TRACK))
        azimuth_deg, elevation_deg = view.azimuth_elevation_deg
        azimuth_rad = np.unwrap(np.radians(azimuth_deg))
        axes.plot(azimuth_rad, 90 - elevation_deg, color=colour, marker="o", markevery=[0], markersize=4)

    around_deg = np.arange(361.0)
    lowest_deg = np.maximum(horizon_deg(limits.observing, around_deg), limits.min_elevation_deg)
    axes.fill_between(
        np.radians(around_deg), 90 - lowest_deg, 90, color="grey", alpha=0.3, linewidth=0, label="Out of reach"
    )
    risen_moon = moon[moon[:, _UP] > 0]
    azimuth_deg, elevation_deg = azimuth_elevation_deg(risen_moon[::_TIMES_PER_MOON_DOT])
    axes.plot(np.radians(azimuth_deg), 90 - elevation_deg, ".", color="goldenrod", label="Moon")

    axes.set(theta_zero_location="N", ylim=(0, 90), title="The sky from below; a dot marks each start")
    axes.set_xticks(np.radians([0, 90, 180, 270]), list("NESW"))
    axes.set_yticks([30, 60], ["60°", "30°"])
    axes.legend(loc="lower right", bbox_to_anchor=(1.08, -0.05))
