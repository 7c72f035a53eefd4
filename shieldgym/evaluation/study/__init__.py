"""Studies: tasks × methods × training seeds, from one file to one report.

`file` reads the file, and `plan` turns it into the runs that `store` keeps. `run` does those that
are missing. `results` reads them back, for `tables`, `figures` and `page`.
"""

__all__: list[str] = []
