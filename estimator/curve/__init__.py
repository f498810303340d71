"""What a light curve says over many passes, with no shape model."""
