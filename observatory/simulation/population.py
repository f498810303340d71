"""Puts every tasked object into the simulated sky, so that the telescope finds something there."""

from functools import partial

import numpy as np

from drivers.simulated.satellite import SimulatedSatellite
from drivers.simulated.sky import SimulatedSky
from observatory.service.observatory import Observatory
from observatory.simulation.targets import pointing_satellite, steady_satellite, tumbling_satellite
from observatory.store.elements import catalog_of, model_of
from observatory.store.session import Session
from skymodel.elements.propagation import Propagator

_TUMBLING_PROBABILITY = 0.5  # so that both kinds of verdict soon appear


async def populate(observatory: Observatory, sky: SimulatedSky, preset_ids: frozenset[int] = frozenset()) -> None:
    """Add each object to the sky as the observatory turns to it, until cancelled.

    An object with a model takes one of its modes, and any other is steady or tumbles. The choice depends only on the
    seed and the object, so it is the same on every visit.

    Args:
        observatory: Whose events are followed, and whose store has the elements and the models.
        sky: What its camera sees.
        preset_ids: The objects that are in the sky already, and stay as they are.
    """
    seed = observatory.config.simulation.seed
    with observatory.bus.subscribe("night") as subscription:
        while True:
            await subscription.wait()
            norad_ids = {event.data["norad_id"] for event in subscription.take()}
            for norad_id in norad_ids - {None} - preset_ids:
                make_satellite = partial(_random_satellite, norad_id=norad_id, seed=seed)
                sky.satellites[norad_id] = await observatory.store.read(make_satellite)


def _random_satellite(session: Session, norad_id: int, seed: int) -> SimulatedSatellite:
    rng = np.random.default_rng([seed, norad_id])
    model = model_of(session, norad_id)
    catalog = catalog_of(session, [norad_id, *(model.other_objects if model else ())])
    elements = catalog.nearest(norad_id, session.now_tai_s)
    others = {other.norad_id: Propagator(other) for other in catalog.all_nearest(session.now_tai_s)}
    if model:
        modes = [mode for mode in model.modes if mode.other_objects <= others.keys()]
        if modes:
            return pointing_satellite(elements, model, modes[rng.integers(len(modes))], rng, others)
    if rng.random() < _TUMBLING_PROBABILITY:
        return tumbling_satellite(elements, rng)
    return steady_satellite(elements, rng)
