import pytest

from app import kernels


@pytest.fixture
def kernel_package():
    return kernels
