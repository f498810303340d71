"""Monte Carlo experiments, each a scenario file that reproduces a paper and sets our method beside it.

Start with `scenario`, which reads such a file, and `monte_carlo`, which runs and grades it. A file names one of the
`kinds`, and `outcome` says what a kind must provide. The built-in files are in the folder `scenarios`.

The kinds are in `bodies`, `orbits`, `reentry`, `pointing`, `modes`, `signatures`, `inertia` and `wahba`. Their
simulated truth comes from `body_simulation`, `passes`, `traced` and `rough_gravity`.
"""
