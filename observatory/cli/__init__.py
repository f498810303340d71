"""The command line. `main` lists the commands, and each has a module here.

A command's docstring and its options' `help` are what users read. Heavy imports stay inside the commands, so that
`--help` does not wait for the numerical libraries.
"""
