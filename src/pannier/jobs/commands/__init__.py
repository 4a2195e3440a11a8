"""One module for each command, found by its name. Each has `run(job, runtime) -> dict`.

One that says `RESUMES_COLLECTOR` starts with the garbage collector paused, and resumes it where it needs to.
"""
