import pytest

pytest.register_assert_rewrite("cremasim.simulator")

from cremasim.simulator import Simulator  # noqa: E402


@pytest.fixture
def sim(request):
    return Simulator(request.config.option.build_dir)
