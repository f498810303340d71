"""Element sets from CelesTrak and Space-Track, fetched only if `[updates]` asks for them.

Both services block clients that ask too often or carry on after an error, so most of this code is about when not to
ask. Start with `fetching`, which makes one round of requests. `services` defines the queries, `download_cache` keeps
the answers and the record of requests, and `updater` repeats the round in a running observatory.
"""
