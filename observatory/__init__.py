"""The running service: planner, sequencer, safety, store, bus, API, dashboard and command line."""
