"""One light module for each command's own key in a job, found by its name. Each has a `spec` class, `Section`.

A section never opens a file itself. Its key `history` arrives as a `PriceHistory`. For other tables its module may
define `read_files(data, sources) -> dict`, which runs before the check.
"""
