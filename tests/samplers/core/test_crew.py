import pickle

import pytest

from dynzoo.samplers.core.crew import Crew


def test_results_keep_the_tasks_order_and_a_used_crew_can_be_copied():
    crew = Crew()
    assert crew.map(abs, range(-20, 0), 3) == list(range(20, 0, -1))
    assert pickle.loads(pickle.dumps(crew)).map(abs, [-1, -2], 2) == [1, 2]


def test_an_error_in_any_task_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        Crew().map(lambda x: 1 / x, [3, 2, 1, 0], 2)
