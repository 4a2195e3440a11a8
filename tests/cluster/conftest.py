import pytest

from tests.optional import need

distributed = need("distributed")


@pytest.fixture(scope="session")
def cluster():
    from benchmarks.servers import local_cluster

    with local_cluster(2) as started, distributed.Client(started, set_as_default=False) as connected:
        yield connected


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(2, timeout=90)
    return cluster
