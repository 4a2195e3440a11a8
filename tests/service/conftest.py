import contextlib

import pytest

import pannier as pn
from tests.optional import need

for module in ("fastapi", "httpx", "prometheus_client", "psutil", "uvicorn"):
    need(module)

TOKEN = "made-up-secret-5f1c"


def _serving(tmp_path_factory, *flags, **options):
    from benchmarks.servers import Server

    return contextlib.closing(Server(tmp_path_factory.mktemp("server"), *flags, **options))


def http_client(server, **options):
    return need("httpx").Client(base_url=server.url, timeout=90, trust_env=False, **options)


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with _serving(tmp_path_factory, "--request-seconds", 60) as started:
        yield started


@pytest.fixture(scope="session")
def http(server):
    with http_client(server) as session:
        yield session


@pytest.fixture
def client(server):
    return pn.ServiceClient(server.url)


@pytest.fixture(scope="session")
def strict_server(tmp_path_factory):
    """With a token, and with every bound low."""
    sizes = "--max-queue", 3, "--max-body-mb", 0.1, "--max-memory-mb", 200, "--workers", 1
    sizes += "--max-result-mb", 0.1
    with _serving(tmp_path_factory, *sizes, "--request-seconds", 2, "--job-seconds", 3, token=TOKEN) as started:
        yield started


@pytest.fixture(scope="session")
def strict_http(strict_server):
    with http_client(strict_server, headers={"Authorization": f"Bearer {TOKEN}"}) as session:
        yield session


@pytest.fixture
def strict_client(strict_server):
    return pn.ServiceClient(strict_server.url, TOKEN)
