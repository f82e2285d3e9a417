"""From files to steps, as a pipeline on blocks of arrays. reader.py puts it together.

formats/   a file gives sources, each with named columns of cells
columns    which of those columns hold the model's quantities, by the names in `plan`
rows       their cells as `quantities`, with the time in seconds from `clock`. How they are written
           is decided once for all sources, by `marks` and `timebase`.
merge      all sources in order of time
grid       each row's step, on the grid that `grid_choice` finds
steps      one row for each step
truth      the truth at each step, where it has its own clock

With --by, `sorting` puts the cells in order of their runs, and `runs` takes each from `merge` on.
"""
