"""From saved frames to stored measurements to estimates."""
