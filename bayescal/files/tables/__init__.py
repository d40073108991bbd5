"""From a sheet of cells to targets.

`layout` finds the table. `header` and `measures` give each `column` a role, from the words in `vocabulary` and the
user's `options`. `reshape` turns wide and transposed tables into the usual form, and `selection` applies `where=`.
`labels` splits the rows by target and reads their index, and `overlap` looks for `strata` that count twice.
`numerals` and `quantities` read the numbers, and `uncertainty` their errors. `families` builds the target, and
`doubts` warns of readings that may not be meant.
"""
