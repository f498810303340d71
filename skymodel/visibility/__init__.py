"""Where an object appears from a site, and when it can be seen."""
