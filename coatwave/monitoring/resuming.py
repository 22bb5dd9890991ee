"""Which job a monitor starts with."""

import logging
from dataclasses import dataclass

from _coatwave_errors import InputError
from coatwave.monitoring.history import History
from coatwave.monitoring.jobs import Job, Jobs

log = logging.getLogger("coatwave")


@dataclass(frozen=True)
class Start:
    job: Job
    resumed: str | None = None  # tells people that this is not the job in the command
    undecided: str | None = None  # why someone must choose a job before a part is measured


def remember_job(history: History, jobs: Jobs, job: Job) -> None:
    history.remember("job", {"chosen": job.name, "first": jobs.first.name})


def starting_job(history: History, jobs: Jobs) -> Start:
    """The job that was chosen last. Another recipe in the command overrules it."""
    last = history.recall("job")
    if not last or last["first"] != jobs.first.name or last["chosen"] == jobs.first.name:
        remember_job(history, jobs, jobs.first)
        return Start(jobs.first)
    try:
        job = jobs.load(last["chosen"])
    except InputError as error:
        return cannot_resume(jobs, last["chosen"], error)
    resumed = f"The monitor was restarted, and goes on with its last job, {job.name}."
    log.warning("%s", resumed)
    return Start(job, resumed)


def cannot_resume(jobs: Jobs, name: str, error: InputError) -> Start:
    undecided = f"The last job, {name}, cannot be resumed. Choose a job. {error}"
    log.warning("%s", undecided)
    return Start(jobs.first, undecided=undecided)
