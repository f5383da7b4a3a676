"""The queue that spreads work on frames over threads."""

import threading

import pytest

from dtprob.core.threads import MOST_WAITING_JOBS, WorkQueue


def test_every_job_is_done_at_the_end_and_few_wait_at_any_time():
    done = []
    with WorkQueue() as queue:
        for number in range(50):
            queue.add(lambda job: threading.Event().wait(0.001) or done.append(job), number)
            assert number + 1 - len(done) <= MOST_WAITING_JOBS
    assert sorted(done) == list(range(50))


@pytest.mark.parametrize("failing", [0, 19])
def test_the_error_of_a_job_reaches_the_caller(failing):
    with pytest.raises(ZeroDivisionError), WorkQueue() as queue:
        for number in range(20):
            queue.add(divmod, 1, number - failing)
