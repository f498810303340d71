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


async def populate(observatory: Observatory, sky: SimulatedSky, staged: frozenset[int] = frozenset()) -> None:
    """An object with a model takes one of its modes, by the seed; any other is steady or tumbles.

    Objects in `staged` are in the sky already, and stay as they are.
    """
    seed = observatory.config.simulation.seed
    with observatory.bus.subscribe("night") as news:
        while True:
            await news.wait()
            for norad_id in {event.data["norad_id"] for event in news.take()} - {None} - staged:
                sky.satellites[norad_id] = await observatory.store.read(partial(_invent, norad_id=norad_id, seed=seed))


def _invent(session: Session, norad_id: int, seed: int) -> SimulatedSatellite:
    rng = np.random.default_rng([seed, norad_id])
    model = model_of(session, norad_id)
    catalog = catalog_of(session, [norad_id, *(model.other_objects if model else ())])
    elements = catalog.nearest(norad_id, session.now_tai_s)
    others = {other.norad_id: Propagator(other) for other in catalog.all_nearest(session.now_tai_s)}
    if model and (modes := [mode for mode in model.modes if mode.other_objects <= others.keys()]):
        return pointing_satellite(elements, model, modes[rng.integers(len(modes))], rng, others)
    return tumbling_satellite(elements, rng) if rng.random() < 0.5 else steady_satellite(elements, rng)
