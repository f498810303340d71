"""The services that turn saved frames into stored measurements, and those into estimates.

Each reads its work from the store and writes its results back, so it catches up by itself after a restart. The bus
only wakes it. The computation is that of the `pipeline` and `estimator` packages, run on a thread of its own.

From frames to measurements:

- `reducer` reduces the frames that are queued in the store. Start here.
- `watcher` queues the frames that another program writes to a folder.
- `pipeline_settings` makes the pipeline's options from the configuration.

From measurements to estimates:

- `estimation` is the service, which decides when each object is updated and stores the result. Start here.
- `live_object` is one object's estimators in memory, and the step that updates them.
- `ordering` merges the measurements of several sites into time order.
- `learning` loads and stores what an object's photometric signature is learned from.
- `membership` shares the objects among several worker processes.
"""
