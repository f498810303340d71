"""Starting and stopping the process.

Start with `launch`, which has an entry point for each role and for the demonstration. `locating` takes the site from a
GPS receiver first, and `failed_start` makes the telescope safe if the observatory cannot start.
"""
