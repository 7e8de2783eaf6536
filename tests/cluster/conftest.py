import pytest

from tests.support.secured import secured_broker


@pytest.fixture(scope="package")
def secured(tmp_path_factory):
    with secured_broker(tmp_path_factory.mktemp("certificates")) as broker:
        yield broker
