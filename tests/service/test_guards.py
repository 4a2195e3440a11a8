"""Who is let in, and the bounds."""

import json
import socket

import httpx
import pytest

import pannier as pn
from pannier.cli.main import main
from pannier.service.settings import Settings
from tests.service.jobs import ENDLESS, UNENDING, job, start_request, workers


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1", "Origin": "http://localhost:1"}, 200),
        ({"Host": "[::1]:1"}, 200),
        ({"Host": "other.invalid"}, 403),
        ({"Host": "127.0.0.1.other.invalid", "Origin": "http://127.0.0.1.other.invalid"}, 403),
        ({"Host": "localhost:1@other.invalid"}, 403),
        ({"Origin": "http://other.invalid"}, 403),
        ({"Host": "localhost:1", "Origin": "http://localhost:2"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_without_a_token_foreign_hosts_and_origins_are_refused(http, headers, status):
    assert http.post("/v1/price", json=job(), headers=headers).status_code == status
    assert http.get("/", headers=headers).status_code == status


def test_with_a_token_only_v1_needs_it_and_it_is_never_logged(strict_server, strict_http, strict_client):
    token = strict_client.token
    with httpx.Client(base_url=strict_server.url, trust_env=False) as stranger:
        for given in (b"", b"Bearer", f"Bearer {token[:-1]}", f"Bearer {token}x", f"Basic {token}", b"Bearer \xe9"):
            response = stranger.post(f"/v1/price?token={token}", json=job(), headers={"Authorization": given})
            assert (response.status_code, response.headers["WWW-Authenticate"]) == (401, "Bearer")
        assert stranger.delete(f"/v1/jobs/{token}").status_code == 401
        assert [stranger.get(path).status_code for path in ("/health", "/metrics", "/")] == [200] * 3
    assert strict_http.post("/v1/price", json=job(), headers={"Host": "desk.invalid"}).status_code == 200
    assert token not in strict_server.log.read_text() + strict_http.get("/metrics").text + repr(strict_client)
    assert all("PANNIER_TOKEN" not in worker.environ() for worker in workers(strict_server))


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "localhost.invalid"])
def test_settings_for_any_address_but_loopback_need_a_token(host):
    with pytest.raises(pn.InputError, match="set PANNIER_TOKEN"):
        Settings(host=host)
    assert "secret" not in repr(Settings(host=host, token="secret"))


def test_a_large_body_is_refused_whether_or_not_it_declares_its_length(strict_http):
    body = json.dumps(job() | {"description": "x" * 110_000}).encode()
    for route in ("/v1/price", "/v1/jobs"):
        for content in (body, iter([body[:60_000], body[60_000:]])):
            response = strict_http.post(route, content=content)
            assert (response.status_code, response.json()["error"][:27]) == (413, "body: is larger than 0.1 MB")


def test_a_full_queue_says_when_to_come_back_and_a_long_job_is_stopped(strict_client):
    first, *others = (strict_client.submit("price", ENDLESS) for _ in range(3))
    with pytest.raises(pn.ServiceError, match="the queue is full") as refusal:
        strict_client.submit("price", job())
    assert (refusal.value.status, refusal.value.retry_after) == (429, 5)
    for job_id in others:
        strict_client.delete(job_id)
    last = strict_client.submit("price", job())
    with pytest.raises(pn.ServiceError, match="time limit of 3 seconds"):
        strict_client.wait(first)
    assert strict_client.wait(last)["results"][0]["converged"]


def test_requests_are_bounded_in_number_and_in_time(strict_server, strict_http):
    headers = {"Authorization": strict_http.headers["Authorization"]}
    answers = [caller.getresponse() for caller in [start_request(strict_server, UNENDING, headers) for _ in range(4)]]
    assert sorted(answer.status for answer in answers) == [413, 413, 413, 429]
    for answer in answers:
        assert answer.getheader("Retry-After") if answer.status == 429 else b"POST /v1/jobs" in answer.read()


def test_a_hopeless_request_is_refused_without_waiting_for_the_limit(server):
    with pytest.raises(pn.ServiceError, match="POST /v1/jobs") as refusal:
        pn.ServiceClient(server.url, timeout=50).run("price", job(paths=2**36, backend="numpy", threads=1))
    assert refusal.value.status == 413


def test_work_that_needs_too_much_memory_is_stopped(strict_client):
    hungry = job() | {"risk": {"scenarios": 2**23}}
    with pytest.raises(pn.ServiceError, match="more memory than the limit of 200 MB"):
        strict_client.wait(strict_client.submit("var", hungry))
    assert strict_client.run("price", job())["results"][0]["converged"]


def test_a_start_that_cannot_work_is_a_message(server, tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("PANNIER_TOKEN", raising=False)
    (tmp_path / "file").touch()
    for flags, message in [
        (["--port", server.url.rpartition(":")[2]], "--port: cannot listen"),
        (["--data", server.data], "is in use by another server"),
        (["--data", tmp_path / "file"], "cannot hold the jobs"),
        (["--job-seconds", "nan"], "--job-seconds: nan is out of range"),
    ]:
        assert main(["serve", "--port", "0", "--data", str(tmp_path), *map(str, flags)]) == 2
        assert message in capsys.readouterr().err


def test_the_client_explains_a_bad_address():
    with pytest.raises(pn.InputError, match="is not a web address"):
        pn.ServiceClient("127.0.0.1")
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(pn.ServiceError, match="did not answer"):
            pn.ServiceClient(f"http://127.0.0.1:{silent.getsockname()[1]}").status("any")
