"""A night's plan on a timeline and on the sky."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from drivers.axes import azimuth_elevation_deg
from observatory.planning.preview import Preview
from observatory.planning.tracks import sun_and_moon
from observatory.planning.windows import horizon_deg
from observatory.plots.figure import plain, save
from skymodel.time.scales import posix_from_tai
from skymodel.time.utc import format_utc
from skymodel.visibility.view import view_from

_MOST_NAMED = 50
_TWILIGHT_SINE = np.sin(np.radians(-18))


def plot_plan(preview: Preview, path: Path) -> None:
    slots = preview.plan.slots
    site = preview.limits.site
    nights = preview.nights or [preview.horizon]
    offset_s = float(posix_from_tai(nights[0].start_tai_s)) % 86400 - nights[0].start_tai_s
    tai_s = np.linspace(nights[0].start_tai_s, nights[-1].end_tai_s, 400)
    hours = (tai_s + offset_s) / 3600
    sun, moon = sun_and_moon(site, tai_s)
    colours = ScalarMappable(Normalize(hours[0], hours[-1]), colormaps["turbo"])
    clock = FuncFormatter(lambda hour, _: "{:02d}:{:02d}".format(*divmod(round(hour * 60) % 1440, 60)))
    figure = Figure((15, 7.5), layout="constrained")
    timeline = figure.add_subplot(1, 2, 1)
    sky: Any = figure.add_subplot(1, 2, 2, projection="polar")

    names = {slot.elements.norad_id: slot.elements.name or str(slot.elements.norad_id) for slot in slots}
    rows = {norad_id: row for row, norad_id in enumerate(names)}
    for slot in slots:
        start_h, end_h = (np.array(slot.span) + offset_s) / 3600
        colour = colours.to_rgba(np.array(start_h))
        row = rows[slot.elements.norad_id]
        width_h = max(end_h - start_h, np.ptp(hours) / 250)
        timeline.barh(row, width_h, max(0.7, len(rows) / 150), start_h, color=colour, zorder=3)
        azimuth_deg, elevation_deg = view_from(site, slot.elements, np.linspace(*slot.span, 24)).azimuth_elevation_deg
        sky.plot(
            np.unwrap(np.radians(azimuth_deg)),
            90 - elevation_deg,
            color=colour,
            marker="o",
            markevery=[0],
            markersize=4,
        )
    whole_height: dict[str, Any] = {"y1": 0, "y2": 1, "transform": timeline.get_xaxis_transform(), "linewidth": 0}
    timeline.fill_between(
        hours, where=sun[:, 2] > _TWILIGHT_SINE, color="C0", alpha=0.15, label="Twilight", **whole_height
    )
    timeline.fill_between(hours, where=moon[:, 2] > 0, color="gold", alpha=0.15, label="Moon up", **whole_height)
    timeline.set(xlim=hours[[0, -1]], ylim=(max(len(rows), 1), -1), xlabel=f"UTC, from {format_utc(tai_s[0])[:10]}")
    timeline.set_title(f"{len(slots)} observations; {len(preview.plan.left_out)} left out")
    timeline.xaxis.set(major_formatter=clock, major_locator=MaxNLocator(8, steps=[1, 2, 2.5, 5, 10]))
    if len(rows) <= _MOST_NAMED:
        timeline.set_yticks(list(rows.values()), list(map(plain, names.values())), fontsize=8)
    else:
        timeline.set_ylabel("Objects, in order of their first visit")
    timeline.grid(alpha=0.25)
    timeline.legend(loc="upper center", bbox_to_anchor=(0.5, -0.07), ncols=2)

    around_deg = np.arange(361.0)
    limit_deg = np.maximum(horizon_deg(preview.limits.observing, around_deg), preview.limits.min_elevation_deg)
    sky.fill_between(
        np.radians(around_deg), 90 - limit_deg, 90, color="grey", alpha=0.3, linewidth=0, label="Out of reach"
    )
    azimuth_deg, elevation_deg = azimuth_elevation_deg(moon[moon[:, 2] > 0][::8])
    sky.plot(np.radians(azimuth_deg), 90 - elevation_deg, ".", color="goldenrod", label="Moon")
    sky.set(theta_zero_location="N", ylim=(0, 90), title="The sky from below; a dot marks each start")
    sky.set_xticks(np.radians([0, 90, 180, 270]), list("NESW"))
    sky.set_yticks([30, 60], ["60°", "30°"])
    sky.legend(loc="lower right", bbox_to_anchor=(1.08, -0.05))
    figure.colorbar(colours, ax=sky, format=clock, label="UTC", shrink=0.7)
    save(figure, path)
