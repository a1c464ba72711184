"""How a thread in compiled code waits for a counter: it polls briefly, and then sleeps until it is woken.

A sleeper is two integers: a ticket, which is odd while the thread is asleep or about to be, and the address of a
held lock. Whoever makes the ticket even again decides: a waker releases the lock, and the sleeper itself skips it.
The locks are CPython's, which exist on every platform and do not need the GIL.
"""

import ctypes
import sys
from typing import Any

from llvmlite import binding
from numba import types

from ppl.runtime.arrays import Integers
from ppl.runtime.jit import INTEGER, inline, internal
from ppl.runtime.sharing import atomic_advance, atomic_increment, atomic_read

TICKET, LOCK = range(2)
# Either limit takes about 0.1 ms on a free core, which is a few times as long as sleeping and being woken.
MOST_READS, MOST_YIELDS = 200_000, 300


def _external(library: Any, name: str, signature: Any) -> Any:
    """Link by symbol, not by address, so that cached code works in another process."""
    binding.add_symbol(f"ppl.{name}", ctypes.cast(getattr(library, name), ctypes.c_void_p).value)
    return types.ExternalFunction(f"ppl.{name}", signature)


if sys.platform == "win32":
    _yield_core = _external(ctypes.windll.kernel32, "SwitchToThread", types.intc())
else:
    _yield_core = _external(ctypes.CDLL(None), "sched_yield", types.intc())
_acquire = _external(ctypes.pythonapi, "PyThread_acquire_lock", types.intc(INTEGER, types.intc))
_release = _external(ctypes.pythonapi, "PyThread_release_lock", types.void(INTEGER))

_allocate_lock = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))
_hold_lock = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int)(
    ("PyThread_acquire_lock", ctypes.pythonapi)
)

_spare_locks: list[int] = []


def take_lock() -> int:
    """The address of a held lock, for a sleeper."""
    try:
        return _spare_locks.pop()
    except IndexError:
        if not (lock := _allocate_lock()):
            raise MemoryError from None
        _hold_lock(lock, 0)
        return lock


def return_lock(lock: int) -> None:
    """Keep a lock for another sleeper, once no thread can still use it."""
    _spare_locks.append(lock)


@internal
def wait_until(counter: Integers, goal: int, sleeper: Integers, yielding: bool) -> None:
    """Return once `counter[0]` has reached the goal. A yielding thread polls only if no other wants its core."""
    for _ in range(MOST_YIELDS if yielding else MOST_READS):
        if atomic_read(counter, 0) >= goal:
            return
        if yielding:
            _yield_core()
    while atomic_read(counter, 0) < goal:
        ticket = atomic_increment(sleeper, TICKET) + 1
        if atomic_read(counter, 0) < goal or not atomic_advance(sleeper, TICKET, ticket):
            _acquire(sleeper[LOCK], 1)


@inline
def wake(sleeper: Integers) -> None:
    """Wake the thread if it is asleep. Call this after raising the counter that it may be waiting for."""
    ticket = atomic_read(sleeper, TICKET)
    if ticket % 2 and atomic_advance(sleeper, TICKET, ticket):
        _release(sleeper[LOCK])
