"""The warning that initial data reaches no window, so that all of Q = ∫|u|²ψ dx is zero.

The planners only record this in the job's `Findings`. One Q is planned many times, for a wider
range of y, for its derivatives and by other methods, and the user should be told once.
"""

from ...model.job import Job
from ...runtime.checks import warn


def warn_if_unreached(*jobs: Job) -> None:
    """Warn, once, if the plan of any of these jobs found no wave near any of its windows."""
    if all(job.findings.reaches_windows for job in jobs):
        return
    warn(
        "No wave comes near any window at the given `time`, for any of the inputs that Q was "
        "planned for, so Q is zero there. Check each wave's `direction` (1 is along ∇phase, and -1 "
        "against it), the `time`, and the window's position. "
        "`gb.plot.rays(problem, y, time=..., window=...)` shows where the waves go."
    )
