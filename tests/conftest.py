import pytest

import netmev as nm


@pytest.fixture(params=["avx512", "avx2", "baseline"])
def instruction_set(request):
    if request.param not in nm.instruction_sets():
        pytest.skip(f"this CPU has no {request.param}")
    previous = nm.use_instruction_set(request.param)
    yield request.param
    nm.use_instruction_set(previous)
