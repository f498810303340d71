"""Several telescopes that feed one picture: how tasks are shared out among them, and how their results come back.

A network has three roles. Each *site* runs a telescope and plans its own night. The *API* holds the tasks and every
measurement, and gives each object of each task to a site as a *booking*. *Estimator* workers share the API's store.

The broker between them may lose or repeat any message. So orders state all that is wanted of a site, and a site's
reports go on from the bookmark in the API's last receipt. Start at `messages`, which defines both.

- Transport: `broker` has the protocols and the reconnecting link; `mqtt` and `memory` implement them.
- Tasking, at the API: `registry` knows the sites, `bids` values each request at each site, `allocation` assigns the
requests by a greedy sequential auction, and `dispatcher` repeats that as things change.
- From the API to a site: `orders` makes and applies the orders, which `downlink` sends and `uplink` receives.
- From a site to the API: `reporting` makes the reports, which `uplink` sends, `downlink` receives and `outcomes`
stores.
- Others: `relay` wakes the processes that share a store, and `public` serves the topics for other software.
"""
