"""The REST routes and the event stream.

`app.create_app` lists the modules of routes, and `server` runs the result. A request passes the rate limit, the `guard`
and the body limit, in that order. A route's docstring and its parameters' descriptions are what users read in the
OpenAPI document.
"""
