"""What the simulated telescope looks at, and the demonstration nights.

The simulated devices are in `drivers.simulated`. This package gives them a sky, and tells the observatory only what a
user would: element sets, some models and tasks.

- `rig` builds an observatory with its simulated sky, and `population` puts each tasked object into that sky.
- `targets`, `traced` and `plate` make satellites: faceted ones, ray-traced ones and a tumbling plate.
- `built_in` makes orbits that pass over a site, and `scenario` chooses what each object does on the night.
- `demo` and `network` run such a night, at one site or at several, and score it against the truth. Start at `demo`.
"""
