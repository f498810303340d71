"""How orbits and attitudes evolve, and the CCSDS messages that describe them.

Start at `orbit.propagate_states`, the numerical propagator. It integrates the force model in `forces`, with the Sun,
the Moon and the Earth's orientation from `environment`. `trajectory` carries an orbit to any time, and `element_fit`
fits SGP4 elements to it. `euler` integrates a body's rotation alone. `oem` and `aem` write ephemeris messages.

The integrators are compiled fixed-order Runge-Kutta kernels rather than SciPy's, since a filter propagates many sigma
points at every step and cannot afford a Python call for each derivative.
"""
