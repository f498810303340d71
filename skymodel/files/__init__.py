"""Reading files as people really save them, within limits on their size.

These modules know encodings and not subjects; the readers of elements, measurements, stars and models are built on
them. Start with `text`, where bytes become text. `table` finds a delimited table in it, `headings` recognises the
columns, and `cells` and `times` read the values. `toml`, `json`, `xml` and `ccsds` handle structured documents, and
`fits` handles images. Whatever could mean two things raises an `InputError` that gives the cause and the remedy.
"""
