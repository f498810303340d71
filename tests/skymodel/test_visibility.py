from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import GCRS, ITRS, TEME, AltAz, CartesianRepresentation, EarthLocation, SkyCoord, get_body
from astropy.time import Time
from sgp4.api import Satrec
from skyfield.api import EarthSatellite, load, wgs84

from skymodel import ElementSet, Site, format_utc, parse_utc, view_from
from skymodel.arrays import angle_between_rad, length, rotate
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.earth.frames import itrs_from_teme
from skymodel.earth.shadow import sunlit_fraction
from skymodel.earth.sun_moon import moon_gcrs_km, sun_gcrs_km
from skymodel.elements.propagation import Propagator
from skymodel.time.interval import Interval
from skymodel.visibility.darkness import dark_intervals, sun_elevation_deg
from skymodel.visibility.passes import find_passes
from tests.orbits import DAY, EPOCH_TAI_S, GEO, LOW, MOLNIYA, SITE, VERY_LOW, best_pass, tle_lines

LOCATION = EarthLocation.from_geodetic(SITE.longitude_deg, SITE.latitude_deg, SITE.height_m)


def astropy_teme(elements, time):
    _, position_km, _ = Satrec.twoline2rv(*tle_lines(elements)).sgp4(time.jd1, time.jd2)
    return TEME(CartesianRepresentation(position_km * u.km), obstime=time)


def astropy_offset_km(elements, emitted, received):
    position = astropy_teme(elements, emitted).transform_to(GCRS(obstime=emitted)).cartesian
    return (position - LOCATION.get_gcrs_posvel(received)[0]).xyz.to_value(u.km)


@pytest.mark.parametrize("orbit", [LOW, GEO, MOLNIYA])
@pytest.mark.parametrize(
    ("epoch", "at"),
    [
        ("2026-02-11", "2026-02-11T23:59:59.5"),
        ("2026-02-11", "2026-02-12T00:00:00.5"),
        ("2016-12-30", "2017-01-01T00:00:01"),  # across a leap second
        ("2008-06-01", "2008-06-02T03:04:05"),
    ],
)
def test_positions_agree_with_astropy_to_a_metre(orbit, epoch, at):
    elements, time = replace(orbit, epoch_tai_s=parse_utc(epoch)), Time(at)
    view = view_from(SITE, elements, parse_utc(at))
    assert length(view.offset_gcrs_km - astropy_offset_km(elements, time, time)) < 0.001
    from_site = (
        astropy_teme(elements, time).transform_to(ITRS(obstime=time)).cartesian - LOCATION.get_itrs(time).cartesian
    )
    horizontal = ITRS(from_site, obstime=time, location=LOCATION).transform_to(AltAz(obstime=time, location=LOCATION))
    assert view.azimuth_elevation_deg == pytest.approx((horizontal.az.deg, horizontal.alt.deg), abs=1e-4)


def test_an_object_moves_on_through_a_leap_second():
    elements = replace(LOW, epoch_tai_s=parse_utc("2016-12-31"))
    before, during = view_from(SITE, elements, parse_utc("2016-12-31T23:59:59.5") + np.array([0, 1])).position_gcrs_km
    assert length(during - before) == pytest.approx(7.2, abs=0.1)


@pytest.mark.parametrize("elements", [LOW, GEO])
def test_the_direction_on_the_star_field_is_that_of_a_star_seen_in_the_same_place(elements):
    tai_s = best_pass(elements).culmination_tai_s
    view, time = view_from(SITE, elements, tai_s), Time(format_utc(tai_s, 6)[:-1])
    apparent_km = astropy_offset_km(elements, time - view.range_km / 299792.458 * u.s, time)
    direction = SkyCoord(
        CartesianRepresentation(apparent_km), representation_type="unitspherical", frame=GCRS(obstime=time)
    )
    star = SkyCoord(direction.ra, direction.dec, frame=GCRS(obstime=time)).icrs.cartesian.xyz.value
    assert angle_between_rad(view.astrometric_direction, star) * ARCSEC_PER_RAD < 0.05
    assert angle_between_rad(view.astrometric_direction, view.offset_gcrs_km) * ARCSEC_PER_RAD > 3


def test_the_sun_and_moon_are_where_astropy_puts_them():
    tai_s, time = EPOCH_TAI_S + 300, Time("2026-02-11T00:05:00")
    for ours_km, name in ((sun_gcrs_km(tai_s), "sun"), (moon_gcrs_km(tai_s), "moon")):
        # Astropy's are apparent, and so 21 arcseconds behind.
        assert angle_between_rad(ours_km, get_body(name, time).cartesian.xyz.value) * ARCSEC_PER_RAD < 25


def test_dusk_and_dawn_are_where_astropy_has_the_sun_at_the_limit():
    (night,) = dark_intervals(SITE, DAY, -12)
    times = Time([format_utc(tai_s)[:-1] for tai_s in night])
    assert get_body("sun", times).transform_to(AltAz(obstime=times, location=LOCATION)).alt.deg == pytest.approx(
        -12, abs=0.01
    )


def test_a_span_that_begins_at_a_dawn_holds_no_night_of_no_length():
    (night,) = dark_intervals(SITE, DAY, -9)
    for offset_s in np.linspace(-2e-3, 2e-3, 9):
        day = Interval(night.end_tai_s + offset_s, night.end_tai_s + 3600)
        assert dark_intervals(SITE, day, -9) == find_passes([GEO], SITE, day, max_sun_elevation_deg=-9).passes == []


def test_polar_day_and_polar_night():
    assert dark_intervals(Site(-89, 0), DAY) == []
    assert dark_intervals(Site(89, 0), DAY) == [DAY]


def test_sunlight_fades_through_the_penumbra():
    heights_km = np.array([-100, -10, 0, 10, 100])
    positions_km = np.column_stack([np.full(5, -5000.0), 6378.137 + heights_km, np.zeros(5)])
    fraction = sunlit_fraction(positions_km, np.array([1.496e8, 0, 0]))
    assert fraction[[0, 2, 4]] == pytest.approx([0, 0.5, 1], abs=0.01)
    assert (np.diff(fraction) > 0).all()


@pytest.mark.parametrize("elements", [LOW, VERY_LOW, MOLNIYA])
def test_rises_and_sets_agree_with_skyfield_within_a_second(elements):
    scale = load.timescale()
    satellite, site = (
        EarthSatellite(*tle_lines(elements)),
        wgs84.latlon(SITE.latitude_deg, SITE.longitude_deg, SITE.height_m),
    )
    times, kinds = satellite.find_events(site, scale.utc(2026, 2, 11), scale.utc(2026, 2, 12), 10.0)
    expected_tai_s = [parse_utc(text) for text in times[kinds != 1].utc_iso(places=3)]
    passes = find_passes([elements], SITE, DAY, geometric=True).passes
    assert [tai_s for p in passes for tai_s in p.interval if tai_s not in DAY] == pytest.approx(expected_tai_s, abs=1.0)
    assert max(p.max_elevation_deg for p in passes) == pytest.approx(
        (satellite - site).at(times).altaz()[0].degrees.max(), abs=0.05
    )


def test_a_window_that_opens_mid_pass_and_an_always_up_object_are_found():
    middle_tai_s = best_pass(LOW).culmination_tai_s
    span = Interval(middle_tai_s, middle_tai_s + 1800)
    low, high = find_passes([LOW, GEO], SITE, span, geometric=True).passes
    assert (low.start_tai_s, high.interval) == (span.start_tai_s, span)


def test_a_pass_of_a_few_seconds_is_found():
    peak_deg = max(p.max_elevation_deg for p in find_passes([VERY_LOW], SITE, DAY, geometric=True).passes)
    (graze,) = find_passes([VERY_LOW], SITE, DAY, min_elevation_deg=peak_deg - 0.01, geometric=True).passes
    assert 0 < graze.interval.duration_s < 5


@pytest.mark.parametrize(
    "elements",
    [
        replace(LOW, ascending_node_deg=90.0),
        MOLNIYA,
        replace(GEO, epoch_tai_s=parse_utc("2026-03-20"), mean_anomaly_deg=72.0),
    ],
)
def test_observable_windows_are_exactly_when_it_is_up_lit_and_dark(elements):
    span = Interval(elements.epoch_tai_s, elements.epoch_tai_s + 86400)
    tai_s = np.arange(span.start_tai_s + 1, span.end_tai_s, 7.3)
    view = view_from(SITE, elements, tai_s)
    is_up_and_dark = (view.azimuth_elevation_deg[1] > 10) & (sun_elevation_deg(SITE, tai_s) < -6)
    passes = find_passes([elements], SITE, span).passes
    in_a_pass = np.array([any(p.interval.holds(moment) for p in passes) for moment in tai_s])
    assert in_a_pass.sum() > 50
    assert np.count_nonzero(in_a_pass != (is_up_and_dark & (view.sunlit_fraction > 0.5))) <= 1
    assert elements is MOLNIYA or (is_up_and_dark & ~in_a_pass).sum() > 10


def test_a_decayed_object_is_refused_and_the_others_are_found():
    fallen = replace(VERY_LOW, epoch_tai_s=EPOCH_TAI_S - 3e7, mean_motion_rev_day=16.1, bstar_per_earth_radius=0.002)
    search = find_passes([fallen, GEO], SITE, DAY)
    assert ({p.norad_id for p in search.passes}, list(search.propagation_errors)) == ({GEO.norad_id}, [fallen.norad_id])


@pytest.mark.parametrize("min_elevation_deg", [-5.0, 10.0, 75.0])
def test_no_moment_above_the_limit_is_missed_on_any_kind_of_orbit(min_elevation_deg):
    rng, tai_s, sets = np.random.default_rng(1), np.arange(*DAY, 20.0), []
    for number in range(60):
        perigee_km = 6378 + 10 ** rng.uniform(2.2, 4.6)
        apogee_km = perigee_km * rng.choice([1.001, 1.3, 6.0])
        rev_day = (398600.4 / ((perigee_km + apogee_km) / 2) ** 3) ** 0.5 * 86400 / (2 * np.pi)
        shape = (apogee_km - perigee_km) / (apogee_km + perigee_km)
        sets.append(ElementSet(number, EPOCH_TAI_S, rev_day, shape, rng.uniform(20, 150), *rng.uniform(0, 360, 3)))
    passes = find_passes(sets, SITE, DAY, min_elevation_deg=min_elevation_deg, geometric=True).passes
    to_local = SITE.east_north_up_itrs @ itrs_from_teme(tai_s)
    for elements in sets:
        local_km = (
            rotate(to_local, Propagator(elements).state_teme(tai_s)[0])
            - SITE.east_north_up_itrs @ SITE.position_itrs_km
        )
        above_deg = np.degrees(np.arcsin(local_km[:, 2] / length(local_km))) - min_elevation_deg
        edges_tai_s = [edge for p in passes if p.norad_id == elements.norad_id for edge in p.interval]
        in_a_pass = np.searchsorted(edges_tai_s, tai_s, side="right") % 2 == 1
        assert (in_a_pass == (above_deg > 0))[np.abs(above_deg) > 0.02].all()
    assert len(passes) > 5
