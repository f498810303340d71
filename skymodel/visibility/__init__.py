"""Where an object appears from a site, and when it can be seen.

`view.view_from` gives an object's direction, range and lighting, with the corrections in `astrometry`. `darkness`
finds the nights. `passes.find_passes` searches a whole catalogue in two compiled stages: `pass_screen` rules out the
times when an object is far below the horizon, and `pass_scan` finds the edges of the passes in what is left.
"""
