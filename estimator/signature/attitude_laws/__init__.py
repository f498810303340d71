"""The attitude laws that a signature chooses among, one to a module.

`definition` says what a law consists of, and `registry` lists the laws. docs/contributing/attitude-law.md shows how to
add one.
"""
