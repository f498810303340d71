"""Telescope control: everything between the planner's schedule and the device drivers.

Start with `sequencer`, the state machine of a night, and `safety`, the supervisor that can interrupt it at any moment.

- Devices: `equipment` keeps them connected and polled, `telescope` enforces the mount's limits, `sun_route` plans
  slews around the Sun, `sun_escape` finds a way out where no slew will do, and `imaging` wraps the camera.
- Safety: `safety` decides whether the roof may be open, `interlock` orders the motions of the roof and the mount,
  `alarms` tells a person, and `nights` knows when it is dark. `freshness` tells when a reading has frozen.
- Observing: `tracking` carries out one task. It asks `guidance` where to aim, has `following` keep the mount
  there, and saves each frame through `archive`.
- Calibration: `pointing_model` is the mount's error model and `pointing` keeps it up to date. `chores` holds autofocus,
  the measuring of the mount's rates, pointing runs, darks and flats.

A *local vector* is a unit vector in the site's (east, north, up) frame, and a *pier side* is +1 or -1, both as defined
in `drivers.axes`. A `Direction` is ICRS. Times named `tai_s` are TAI seconds since 1970.
"""
