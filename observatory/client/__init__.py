"""The Python side of the REST API, which `ravenwatch task` and `import ravenwatch` share."""
