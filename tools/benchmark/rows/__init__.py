"""Every row, in the order in which they run. docs/performance.md gives the method of each."""

from . import bulk, engine, large_files, million, small_files, steady

ROWS = [*small_files.ROWS, *large_files.ROWS, *engine.ROWS, *steady.ROWS, *bulk.ROWS, *million.ROWS]
