"""One module for each command, found by its name. The first line of its docstring is its help.

Any command may define `add_arguments(parser)`. A flag whose `dest` has a dot, such as `risk.horizon`, overrides that
key of the job.

A command that takes no job defines `main(arguments) -> int`. One that does has a module of the same name in
`pannier.jobs.commands`, and defines:

- `show(result, job, arguments)`, which prints the result for people;
- optionally `finish(result, job, arguments) -> int | None`, which runs after the result is printed, with or without
  `--json`. It may write other outputs, and return an exit status that replaces a lower one.

The tables that `--output` writes are laid out in `pannier.jobs.outputs`.
"""
