"""`ravenwatch passes` over a whole catalogue against Skyfield's `find_events`: time, memory, and agreement."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import astropy_iers_data
import numpy as np
from skyfield.api import EarthSatellite, Loader, wgs84
from skyfield.data import iers

from skymodel import Site, parse_utc, read_catalog
from skymodel.elements.norad_id import parse_norad_id
from skymodel.time.interval import Interval
from skymodel.time.scales import POSIX_EPOCH_JD
from skymodel.visibility.passes import find_passes

SITE = Site(35.88, -106.67, 2650)


def whole_command(catalog, start):
    """Its answer, its processor time from start-up to exit, and its peak memory in MB."""
    command = [Path(sys.executable).with_name("ravenwatch"), "passes", "--catalog", catalog, "--site", str(SITE)]
    with tempfile.TemporaryFile() as out:
        process = subprocess.Popen(
            [*command, "--start", start, "--geometric", "--json"], stdout=out, stderr=subprocess.DEVNULL
        )
        _, process.returncode, usage = os.wait4(process.pid, 0)
        out.seek(0)
        return json.load(out), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def skyfield_events(pairs, start):
    """With the same Earth-orientation table. Only the search is timed: no start-up, file or output."""
    table = Path(astropy_iers_data.IERS_A_FILE)
    scale = Loader(table.parent).timescale(builtin=False)
    with table.open("rb") as file:
        iers.install_polar_motion_table(scale, iers.parse_x_y_dut1_from_finals_all(file))
    first = scale.tai_jd(POSIX_EPOCH_JD, parse_utc(start) / 86400)
    place = wgs84.latlon(SITE.latitude_deg, SITE.longitude_deg, SITE.height_m)
    events = {}
    began_s = time.process_time()
    for lines in pairs:
        times, kinds = EarthSatellite(*lines, ts=scale).find_events(place, first, first + 1, 10.0)
        events[parse_norad_id(lines[0][2:7])] = (times.whole - POSIX_EPOCH_JD + times.tai_fraction) * 86400, kinds
    return events, time.process_time() - began_s


def compare(answer, events):
    ours = defaultdict(list)
    for visible in answer["passes"]:
        if visible["norad_id"] in events:
            ours[visible["norad_id"]].append((parse_utc(visible["start"]), parse_utc(visible["end"])))
    peaks = 0
    lost = []
    errors_s = []
    for norad_id, (times_tai_s, kinds) in events.items():
        spans = np.reshape(ours[norad_id], (-1, 2))
        for tai_s, kind in zip(times_tai_s, kinds, strict=True):
            if kind != 1:
                errors_s.append((np.abs(spans[:, kind // 2] - tai_s).min(initial=np.inf), norad_id))
                continue
            peaks += 1
            lost += [] if ((spans[:, 0] - 1 <= tai_s) & (tai_s <= spans[:, 1] + 1)).any() else [norad_id]
    errors_s.sort()
    print(f"of Skyfield's {peaks} culminations, {len(lost)} are in no pass of ours {lost[:9] or ''}")
    beyond = [(round(float(error_s), 1), norad_id) for error_s, norad_id in errors_s if error_s > 1]
    print(
        f"of its {len(errors_s)} rises and sets, half are within {errors_s[len(errors_s) // 2][0]:.2f} s of ours, "
        f"the worst {errors_s[-1][0]:.2f} s, and {len(beyond)} beyond 1 s {beyond[-9:] or ''}"
    )


def growth(catalog, start, times):
    """Copies of the catalogue, each turned about the pole and moved along its orbits."""
    span = Interval(parse_utc(start), parse_utc(start) + 86400)
    rng = np.random.default_rng(0)
    sets = read_catalog(catalog).all_nearest(span.start_tai_s)
    seconds = []
    find_passes(sets[:9], SITE, span, geometric=True)
    for copies in (1, times):
        turns_deg = rng.uniform(0, 360, (copies * len(sets), 2)).tolist()
        many = [
            replace(elements, norad_id=number, ascending_node_deg=node_deg, mean_anomaly_deg=anomaly_deg)
            for number, (elements, (node_deg, anomaly_deg)) in enumerate(zip(sets * copies, turns_deg, strict=True))
        ]
        began_s = time.process_time()
        find_passes(many, SITE, span, geometric=True)
        seconds.append(time.process_time() - began_s)
    print(f"{len(many)} objects take {seconds[1] / seconds[0]:.1f} times as long to search as {len(sets)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--catalog", type=Path, required=True, help="two-line element sets")
    parser.add_argument("--start", default="2025-04-15T00:00:00Z")
    parser.add_argument(
        "--sample", type=int, help="give Skyfield only this many objects, at random, and scale its time"
    )
    parser.add_argument("--times", type=int, default=10, help="the size of the larger catalogue; 1 leaves it out")
    arguments = parser.parse_args()
    lines = [line for line in arguments.catalog.read_text().splitlines() if line[:2] in ("1 ", "2 ")]
    pairs = list(zip(lines[::2], lines[1::2], strict=True))
    chosen = [pairs[row] for row in np.random.default_rng(0).permutation(len(pairs))[: arguments.sample]]
    answer, before_s, peak_mb = whole_command(arguments.catalog, arguments.start)
    # Skyfield is spared these: it spends seconds on each, and finds thousands of passes.
    refused = {entry["norad_id"] for entry in answer["refused"]}
    sound = [pair for pair in chosen if parse_norad_id(pair[0][2:7]) not in refused]
    events, peer_s = skyfield_events(sound, arguments.start)
    after_s = whole_command(arguments.catalog, arguments.start)[1]
    own_s = (before_s + after_s) / 2
    peer_s = peer_s * len(pairs) / len(chosen)
    print(f"{len(refused)} objects have decayed by then, or their elements fail")
    print(f"{len(pairs)} objects, {len(answer['passes'])} passes: {own_s:.1f} s and {peak_mb:.0f} MB")
    print(f"Skyfield, timed on {len(chosen)} of them: {peer_s:.0f} s, which is {peer_s / own_s:.1f} times as long")
    compare(answer, events)
    if arguments.times > 1:
        growth(arguments.catalog, arguments.start, arguments.times)


if __name__ == "__main__":
    main()
