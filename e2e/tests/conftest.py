import pytest

from e2e.localcluster.cluster import Cluster
from e2e.localcluster.scenario import Scenario


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """Shared by the tests of one process."""
    with Cluster(tmp_path_factory.mktemp("shared")) as running:
        yield running


@pytest.fixture
def own_cluster(tmp_path):
    """For a test that breaks its cluster."""
    with Cluster(tmp_path) as running:
        yield running


@pytest.fixture
def lab(cluster, redis_server, request):
    failed_before = request.session.testsfailed
    with Scenario(cluster, redis_server) as scenario:
        yield scenario
        if request.session.testsfailed > failed_before:
            scenario.print_logs()
