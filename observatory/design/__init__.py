"""How well a telescope would find and measure satellites, before it is bought. The method is that of Coder (2016).

Start at `metrics.Design`, which gives the figures of merit of one aperture, focal ratio and pixel under the site,
camera and target of `conditions`. `trades` gives their sensitivities, and the Pareto front of many designs.
"""
