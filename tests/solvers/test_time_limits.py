import math
import time

import pytest

from pyomo_ocp.solvers import progress


def test_the_earlier_deadline_stands_until_its_block_ends(monkeypatch):
    monkeypatch.setattr(time, "perf_counter", lambda: 10.0)
    with progress.deadline(12), progress.deadline(None), progress.deadline(20):
        assert progress.time_left() == 2
        with progress.deadline(9), pytest.raises(progress.OutOfTimeError):
            progress.check_time()
        progress.check_time()
    assert progress.time_left() == math.inf
