"""`ravenwatch doctor`: finding by day what would spoil the night.

Each check gives a `finding.Finding`, with a remedy if something is wrong. Start with `examination`, which runs the
checks of `devices`, `computer` and `network` in order, and for `--move` the motion test in `trial`.

The command runs `installation` before all those. That module, `import_clashes`, `finding` and this file must import
nothing else of Ravenwatch's, since they have to work when its other packages cannot be imported.
"""
