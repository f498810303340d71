"""The pictures that `--plot` draws, with one module for each command's result.

Each `plot_` function takes a result and a path, and writes the file through `figure.save`. They use Matplotlib's
`Figure` directly and not `pyplot`, so they need no display and keep no global state. Sizes of figures are in inches.
"""
