"""Imported once by the process that workers are forked from, so that a new one is ready in milliseconds.

Nothing here may start a thread or CUDA, which a fork does not survive.
"""

import gc
import importlib

from pannier.jobs import discovery
from pannier.jobs.schema import job_schema

importlib.import_module("pannier.service.worker")
for _command in discovery.names_in(discovery.COMMANDS):
    discovery.load(discovery.COMMANDS, _command, "command")
job_schema(files=False)  # builds every validator
gc.freeze()  # or each worker's collector would copy all of these pages
