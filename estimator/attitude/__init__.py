"""Free attitude from a light curve, by particle filters."""
