from dataclasses import replace

import numpy as np

from pipeline.associate.identify import IdentificationQuery, Identifier
from skymodel import Catalog, view_from
from skymodel.sky.directions import Direction
from tests.orbits import EPOCH_TAI_S, GEO, LOW, SITE

TAI_S = EPOCH_TAI_S + 6 * 3600
NEIGHBOURS = [
    replace(GEO, norad_id=index, mean_anomaly_deg=GEO.mean_anomaly_deg + 0.015 * index) for index in (1, 2, 3)
]


def seen(elements, ahead_deg=0.0, **known):
    moved = replace(elements, mean_anomaly_deg=elements.mean_anomaly_deg + ahead_deg)
    return IdentificationQuery(Direction.of(view_from(SITE, moved, TAI_S).astrometric_direction), **known)


def identify(queries, target_id=None):
    identities = Identifier(Catalog([*NEIGHBOURS, LOW])).identify(queries, SITE, TAI_S, target_id)
    return [identity and identity.norad_id for identity in identities]


def test_neighbours_keep_their_order_when_each_is_nearest_to_the_next_ones_place():
    assert identify([seen(elements, 0.014) for elements in NEIGHBOURS[::-1]]) == [3, 2, 1]


def test_a_sighting_far_from_any_object_or_moving_unlike_it_stays_unknown():
    assert identify([seen(GEO, 1.0)]) == [None]
    assert identify([seen(NEIGHBOURS[0], rate_arcsec_s=15j)]) == [None]
    assert identify([seen(NEIGHBOURS[0], rate_arcsec_s=-15 + 0j)]) == [1]


def test_between_two_candidates_the_target_or_the_tracks_last_identity_wins():
    assert [identify([seen(NEIGHBOURS[0], 0.006)], target_id) for target_id in (None, 2)] == [[1], [2]]
    assert identify([seen(NEIGHBOURS[0], 0.006, last_id=2)]) == [2]


def test_the_range_is_the_objects():
    (identity,) = Identifier(Catalog([GEO])).identify([seen(GEO)], SITE, TAI_S)
    assert np.isclose(identity.range_km, view_from(SITE, GEO, TAI_S).range_km)
