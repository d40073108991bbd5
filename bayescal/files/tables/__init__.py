"""From a sheet of cells to targets.

`layout` finds the table. `header` gives each column a role, from the words in `vocabulary`. `labels` splits the
rows by target and reads their index. `numerals` and `quantities` read the numbers. `families` builds the target.
"""
