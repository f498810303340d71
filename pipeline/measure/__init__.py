"""The top of the pipeline, which turns many frames into sightings of identified objects.

Start at `batch.measure_files`, which reduces files in parallel. It feeds them in time order to `stream`, which links
and identifies their detections, and which the live service uses too. `sighting` is the record that results, and
`output` writes it as CSV, TDM or IOD. `video` makes the same records from a video file, and `clips` from the short
videos of the live service.
"""
