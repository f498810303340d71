"""Sensor tasking: turns the open tasks into a schedule for one telescope.

The schedule solves an orienteering problem with time windows. Each visit can be made in several ways, each with a range
of start times and a value; the travel time between visits is the mount's slew; and follow-ups have a time budget each
night. The value of a visit is its priority, times its probability of detection, times its expected information gain,
discounted for delay. The problem is solved by large-neighbourhood search with simulated annealing, and is solved again
whenever something changes.

Start at `night_plan.plan_night`, which runs these steps:

1. Observation requests. `requests` expands each task into one request for each object, and `knowledge` attaches what
   the estimators have concluded about that object.
2. Visibility windows. `tracks` samples each pass, and `windows` cuts it to what the site, the mount and the task allow.
3. Opportunities. `opportunities` divides each window into ranges of start times with nearly constant geometry.
   `visibility_cache` keeps the results of steps 2 and 3 from one plan to the next.
4. Predicted performance. `brightness` (with `signatures`) predicts magnitudes. `performance` chooses the exposure and
   cadence, and predicts the signal-to-noise ratio and the measurement errors, by the sensor model in `instrument`.
5. Information gain. `information` adds it up in nats; `covariance` propagates and updates the orbit covariances.
6. Values. `options` assigns the opportunities to visits, values them, and states the problem as a table of numbers.
7. Search. `problem` builds greedy schedules, and `search` improves the best of them. `sequence` has the insertion and
   removal moves and the slew model.
8. Results. Each scheduled visit becomes a `slot`, and `reasons` explains each request that was left out.

Around these, `planner` replans in the running service and `preview` plans for the command line, both from the store's
contents as `inputs` reads them. `follow_ups` and `unknown_tracks` create tasks from what has been observed. When a slot
is observed, `refined_orbit` decides which orbit to point by, and `exposure` adjusts the exposure from frame to frame.

Terms that the modules share:

- A *task* is what a user submits, and a *series* is a task with more than one visit.
- A *member* is one of a task's objects, by its catalogue number, or one of a survey's fields, by a negative number.
- A *visit* is one continuous observation of one member. To the search, it is a *job*.
- An *opportunity* is one way to make a visit. With its value, as the search sees it, it is an *option*.
- The *horizon* is the interval being planned, except in `horizon_deg`, which is the skyline.
"""
