"""The values that `driver = "..."` may take in `observatory.toml`, and how each one builds its devices.

`registry` lists the drivers and defines the `Driver` record. Every other module here is one driver. To add one, see
`docs/contributing/driver.md`.
"""
