"""Print the JSON Schema of a job file."""

import argparse
import json


def main(arguments: argparse.Namespace) -> int:
    from pannier.jobs.schema import job_schema

    print(json.dumps(job_schema(), indent=1))
    return 0
