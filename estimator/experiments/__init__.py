"""Monte Carlo experiments, each a scenario file that reproduces a paper and sets our method beside it."""
