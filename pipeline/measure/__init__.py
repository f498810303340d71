"""Many frames in time order, into sightings of named objects."""
