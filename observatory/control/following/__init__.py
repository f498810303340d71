"""Keeping the mount on an object, in whichever way works.

`choice` picks the ways to try for a track, and remembers which have failed. Each way has a controller: `rates` sends
rates or guide pulses, `uploaded` lets the mount follow a path or an element set by itself, and `still` stops it. Their
base class, in `steering`, holds the mount's reports against what it was told.
"""
