"""The configuration file, `observatory.toml`, with one pydantic model for each of its tables.

Start with `file`, whose `Config` is the whole document, and with the commented `observatory.toml` in this folder, which
`ravenwatch init` copies. `devices` holds the devices' tables, and `wiring` builds the drivers that they ask for.
"""
