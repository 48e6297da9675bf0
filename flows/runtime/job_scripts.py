"""dask-jobqueue's jobs, mended: it quotes no path, and drops what LSF says of a job that it refuses."""

import copy
import os
import re
import shlex
from pathlib import Path
from typing import Any

from dask_jobqueue.core import Job
from distributed import Security


def _quoted_keys(security: Security) -> Security:
    """A copy for the worker's command line. The scheduler reads the original's paths as they are."""
    quoted = copy.copy(security)
    for name in ("tls_ca_file", "tls_worker_cert", "tls_worker_key"):
        setattr(quoted, name, shlex.quote(getattr(security, name)))
    return quoted


def _one_word(folder: str) -> str:
    """The folder, in double quotes if it has a space: one such as $TMPDIR/dask must still be expanded."""
    return f'"{folder}"' if re.search(r"\s", folder) and not re.search(r"[\"'\\]", folder) else folder


def with_quoted_paths(job: type[Job]) -> type[Job]:
    """The same kind of job, for paths that may hold spaces and other characters of the shell."""

    class QuotingJob(job):  # type: ignore[valid-type, misc]
        job_header: str

        def __init__(self, *arguments: Any, **options: Any) -> None:
            if security := options.get("security"):
                options["security"] = _quoted_keys(security)
            # The user's `python` may be a whole command, such as one that enters a container.
            if os.path.isfile(python := options.get("python") or ""):  # noqa: PTH113
                options["python"] = shlex.quote(python)
            if folder := options.get("local_directory"):
                options["local_directory"] = _one_word(str(folder))
            super().__init__(*arguments, **options)
            if logs := self.log_directory:
                line = re.compile(rf"^(#\S+ -[eo] )({re.escape(str(logs))}/.*)$", re.MULTILINE)
                self.job_header = line.sub(lambda found: found[1] + _one_word(found[2]), self.job_header)

        async def _submit_job(self, script_filename: str) -> str:
            if not getattr(self, "use_stdin", False):
                return await super()._submit_job(script_filename)
            with Path(script_filename).open("rb") as script:
                return await self._call(shlex.split(self.submit_command), stdin=script)

    return QuotingJob
