"""What is known of the camera's latency, on which the time of every measurement rests."""

from functools import partial

from estimator.orbit.latency import CameraTiming
from observatory.config.file import Config
from observatory.control.chores.timing_run import is_worth_applying, stored_timing
from observatory.doctor.finding import Finding
from observatory.store.database import Database
from skymodel.dynamics.sp3 import read_sp3
from skymodel.errors import InputError
from skymodel.time.utc import format_utc


def check_timing(config: Config, database: Database | None, now_tai_s: float) -> list[Finding]:
    """Return a finding on the camera's timing, or none for a simulated camera whose timing is not being measured.

    Args:
        config: Gives the camera, and the ephemerides by which it is to be timed.
        database: Holds what has been measured, if there is one yet.
        now_tai_s: The present, which the ephemerides must reach.
    """
    stored = database.read(partial(stored_timing, config=config)) if database else {}
    source = config.calibration.ephemerides
    if stored.get("timing"):
        timing = CameraTiming(**stored["timing"])
        detail = f"the camera's latency is {1e3 * timing.latency_s:.1f} ± {1e3 * timing.sigma_latency_s:.1f} ms"
        if timing.row_delay_s is not None:
            detail += f", and each row is {1e6 * timing.row_delay_s:.1f} µs later than the last"
        detail += f", by {timing.fields} fields"
        if not is_worth_applying(timing, config):
            detail += "; that is too rough to replace camera.latency_s, and later runs will add to it"
        return [Finding("timing", "ok", detail)]
    if source is None:
        assumed_ms = 1e3 * config.camera.latency_s
        detail = f"the camera's latency is taken as {assumed_ms:g} ms; to measure it, set calibration.ephemerides"
        return [Finding("timing", "ok", detail)] if config.camera.is_real else []

    try:
        ephemerides = read_sp3([source])
    except InputError as error:
        return [Finding("timing", "warning", str(error), "correct calibration.ephemerides")]
    end_tai_s = max(ephemeris.tai_s[-1] for ephemeris in ephemerides)
    if end_tai_s < now_tai_s:
        detail = f"the camera's latency cannot be measured, as the ephemerides end at {format_utc(end_tai_s, 0)}"
        return [Finding("timing", "warning", detail, f"put an ultra-rapid SP3 file, which predicts a day, in {source}")]
    return [
        Finding("timing", "ok", f"the camera's latency will be measured on {len(ephemerides)} navigation satellites")
    ]
