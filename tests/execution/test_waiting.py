"""Ctrl-C on Windows, where it is noticed only when a wait on a lock ends."""

import _thread
import inspect
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

import ppl
from ppl.execution import batches, scheduler
from ppl.execution.threads import Threads
from ppl.likelihoods.bootstrap import helpers

LONGEST = 0.5


@pytest.fixture
def long_waits(monkeypatch):
    """The names of the main thread's calls that could have blocked for long."""
    found = []

    def record(owner, name):
        original = getattr(owner, name)

        def waiting(self, timeout=None):
            starting = inspect.stack(0)[2].function == "start"  # a new thread reports back at once
            if threading.current_thread() is threading.main_thread() and not starting:
                found.extend([name] * (timeout is None or timeout > LONGEST))
            return original(self, timeout)

        monkeypatch.setattr(owner, name, waiting)

    record(threading.Condition, "wait")
    record(threading.Thread, "join")
    return found


@pytest.fixture
def stuck():
    """A task that is interrupted while it runs. Like Ctrl-C on Windows, `interrupt_main` wakes no waiting thread."""
    released = threading.Event()

    def task(*_):
        time.sleep(0.2)
        _thread.interrupt_main()
        task.timed_out = not released.wait(5)

    task.timed_out = False
    # A process that was started in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield task
    signal.signal(signal.SIGINT, handler)
    released.set()


def test_control_c_ends_a_wait_for_chains(stuck):
    with pytest.raises(KeyboardInterrupt), Threads(1, progress=False) as threads:
        threads.map(stuck, [1, 2])
    assert not stuck.timed_out


def test_control_c_ends_the_wait_for_the_other_chains_after_one_has_failed(stuck):
    started = threading.Event()

    def task(fails):
        if fails:
            started.wait(5)
            raise ppl.InferenceError
        started.set()
        stuck()

    with pytest.raises(KeyboardInterrupt), Threads(2, progress=False) as threads:
        threads.map(task, [True, False])
    assert not stuck.timed_out


def test_control_c_keeps_the_series_that_have_ended(stuck):
    parcels = {"slow": stuck, "quick": lambda: 1}
    assert batches.run_all(lambda call, _: call(), parcels, 2, None, False) == {"quick": 1}
    assert not stuck.timed_out


def test_control_c_ends_a_wait_for_a_dask_task(stuck):
    pool = ThreadPoolExecutor(1)
    future = mock.Mock(result=lambda: pool.submit(stuck).result(), client=mock.Mock(status="running"))
    with pytest.raises(KeyboardInterrupt):
        scheduler.result_of(future)
    pool.shutdown(wait=False)
    assert not stuck.timed_out


def test_no_public_call_waits_for_long_at_a_time(long_waits, monkeypatch):
    monkeypatch.setattr(helpers, "cpu_limit", lambda: 2)
    data = ppl.simulate("local_level", 30, seed=1)
    ppl.particle_filter("local_level", data, data.attrs["params"], 5000, seed=1, threads=2)
    ppl.infer("local_level", data, seed=1).extend(10).log_evidence(error=0.5)
    ppl.infer_many("local_level", [data], seed=1)
    assert long_waits == []
