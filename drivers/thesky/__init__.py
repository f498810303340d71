"""Software Bisque's Paramounts, and any other mount that TheSky drives, through TheSky's TCP server.

`link` runs a piece of JavaScript there and returns its result, and `mount` is the `Mount`.
"""
