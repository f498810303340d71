"""The records that the store, the planner and the API share."""
