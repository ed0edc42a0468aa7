import pytest

from checks.examples import in_floats


@pytest.fixture
def floats_only():
    with in_floats():
        yield


@pytest.fixture(params=["exact near ties", "floats only"])
def either_arithmetic(request):
    if request.param == "floats only":
        request.getfixturevalue("floats_only")
