"""Finding stars, points and streaks in pixels."""
