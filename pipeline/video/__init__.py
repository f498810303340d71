"""Photometry at video rates. A video is read twice, a few frames at a time, so its length costs no memory.

Start at `curves.measure_video`, which runs these steps:

1. `opening` recognises the file, and gives a `source.Video` from `ser`, `cube` or `compressed`.
2. The first reading finds the objects. `detection` lists the sources in each frame and in short stacks, `linking`
   joins them into tracklets, and `survey` sets the stars apart by the motion that they share.
3. `timeline` gives each frame its time and finds the dropped ones. `chains` joins the other tracklets across an
   object's minima, `tracks` decides which are objects, and `path` says where each is in every frame.
4. The second reading measures. `photometry` fits the `profile` in a window on that path, and `plates` solves a stack of
   frames now and then.

`live` takes the same steps one clip at a time, for the service.
"""
