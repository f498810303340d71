"""The measurement record and its file formats.

Start with `record`, which defines a `Measurement` of angles or brightness, and `files`, which reads any supported
format into such records by way of `table`, `tdm_reader` and `iod_reader`. `tdm` and `iod` are the writers, and
`stations` reads the lists that say where observers are. `telemetry` reads a spacecraft's gyros and magnetometer.
"""
