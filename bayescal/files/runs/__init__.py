"""Tables with a row for each run of a simulator.

`reading.py` opens a file as a `RunTable` (`table.py`), and `columns.py` finds the parameters and output cells among
its columns. `earlier.py` serves `runs=`.
"""
