"""A server with users: tokens, privacy, fairness and limits."""

import stat

import pytest

import raretail
from raretail_store import people
from raretail_store.database import Database
from tests.servers import Server, until
from tests.specs import ENDLESS, SMALL, lorenz96


@pytest.fixture(scope="module")
def team(new_database, tmp_path_factory):
    limits = {"max_queued_jobs": 12, "max_body_bytes": 20_000}
    with Server(tmp_path_factory.mktemp("team"), **limits, **new_database()) as server:
        server.early_job = server.client().submit(SMALL).id
        server.tokens = {"owner": server.add_user("owner"), "admin": server.add_user("admin", "--admin")}
        server.tokens["other"] = (
            server.session(server.tokens["admin"]).post("/v1/users", json={"name": "other"}).json()["token"]
        )
        yield server


def test_every_route_needs_a_token_and_hides_private_jobs(team):
    owner = team.client(team.tokens["owner"])
    job, sweep = owner.submit(SMALL | {"name": "secret"}), owner.sweep(SMALL, "seed", [1]).wait()
    job.wait()
    paths = team.session(team.tokens["other"]).get("/openapi.json").json()["paths"]
    routes = [(method.upper(), path) for path, operations in paths.items() for method in operations]
    assert len(routes) > 25
    for method, path in [
        *routes,
        *(("GET", page) for page in ("/", "/new", "/docs", "/openapi.json", "/jobs/{id}", "/new?copy={id}")),
    ]:
        url = path.format(id=sweep.id if "sweeps" in path else job.id, name="owner")
        url += f"?to={job.id}" * path.endswith("/ratio")
        body = {"shared": True} if method == "PATCH" else None
        for token in (None, "rt_wrong"):
            assert team.session(token).request(method, url, json=body).status_code == (
                200 if path in ("/healthz", "/readyz") else 401
            ), url
        for stranger in ("other", "admin") if "{id}" in path and "storage" not in path else ():
            assert team.session(team.tokens[stranger]).request(method, url, json=body).status_code == 404, url
        if "users" in path or path == "/v1/storage/{id}":  # An admin may free the space of a job that is hidden.
            assert team.session(team.tokens["other"]).request(method, url).status_code == 403
    assert "secret" not in team.session(team.tokens["other"]).get("/v1/jobs").text
    assert job.refresh().status == "succeeded"
    assert team.http.get("/sign-in").status_code == team.http.get("/static/style.css").status_code == 200


def test_a_shared_job_can_be_read_but_only_changed_by_its_owner_or_an_admin(team):
    job = team.client(team.tokens["owner"]).submit(SMALL, shared=True)
    tail, other = job.wait().tail, team.client(team.tokens["other"])
    seen = other.job(job.id)
    assert (seen.result().tail, seen.info.owner) == (tail, "owner")
    assert job.id in [listed.id for listed in other.jobs()]
    for change in (seen.cancel, seen.extend, seen.delete, seen.share):
        with pytest.raises(raretail.AccessError):
            change()
    team.client(team.tokens["admin"]).job(job.id).share(False)
    with pytest.raises(raretail.NotFoundError):
        seen.refresh()


def test_the_first_user_takes_over_the_jobs_of_the_open_server(team):
    assert team.client(team.tokens["owner"]).job(team.early_job).info.owner == "owner"


def test_keys_of_different_users_do_not_meet(team):
    replies = [
        team.session(team.tokens[name]).post("/v1/jobs", json=SMALL, headers={"Idempotency-Key": "k"})
        for name in ("owner", "other")
    ]
    assert len({reply.json()["id"] for reply in replies}) == 2


@pytest.mark.slow
def test_revoking_ends_tokens_and_cookies(team):
    token, browser = team.add_user("leaver"), team.session()
    assert browser.post("/sign-in", data={"token": "wrong"}).status_code == 401
    reply = browser.post("/sign-in", data={"token": token, "next": "//example.org"})
    assert reply.headers["location"] == "/"
    assert "httponly" in reply.headers["set-cookie"].lower()
    assert token not in reply.headers["set-cookie"]
    assert browser.get("/v1/jobs").status_code == 200
    assert browser.post("/v1/jobs", json=SMALL, headers={"Origin": "https://example.org"}).status_code == 403
    behind_proxy = {"Origin": "https://example.org", "Authorization": "Basic YTpi"}
    assert browser.post("/v1/jobs", json=SMALL, headers=behind_proxy).status_code == 403
    assert team.cli("user", "revoke", "leaver").returncode == 0
    assert browser.get("/v1/jobs").status_code == team.session(token).get("/v1/jobs").status_code == 401
    assert team.session(team.cli("user", "token", "leaver").stdout.strip()).get("/v1/jobs").status_code == 200
    assert "exists already" in team.cli("user", "add", "leaver").stderr


def test_secrets_are_stored_hashed_in_a_private_folder(team):
    database, token = Database(team.database_url), team.tokens["owner"]
    with database.reading() as session:
        stored = str(session.connection().exec_driver_sql("SELECT * FROM tokens").all())
    database.close()
    assert people.digest(token) in stored
    assert token not in stored + team.log.read_text()
    assert people.cookie_for(token) not in stored
    assert stat.S_IMODE(team.folder.stat().st_mode) == 0o700


@pytest.mark.slow
def test_a_small_job_passes_a_queue_of_endless_ones_and_limits_are_named(team):
    """Each of these runs would take minutes, so the workers must put them aside."""
    heavy = team.client(team.add_user("heavy"))
    long_runs = lorenz96(20_000, 4) | {"dt": 1.27 / 640_000}
    jobs = [heavy.submit(long_runs) for _ in range(12)]
    until(lambda: jobs[0].refresh().info.progress > 0)
    assert team.client(team.tokens["other"]).submit(SMALL).wait(60).tail == raretail.estimate(SMALL).tail
    with pytest.raises(raretail.LimitError, match="max_queued_jobs is 12") as raised:
        heavy.submit(ENDLESS)
    assert raised.value.status == 429
    for job in jobs:
        job.delete()
    for body in (b" " * 20_001, iter([b" " * 15_000] * 2)):
        reply = team.session(team.tokens["other"]).post("/v1/jobs", content=body)
        assert reply.status_code == 413
        assert "max_body_bytes is 20,000" in reply.json()["detail"]


def test_a_ratio_is_only_to_a_job_that_one_may_see(team):
    own, private = (team.client(team.tokens[name]).submit(SMALL) for name in ("other", "owner"))
    expected = own.wait().ratio(private.wait())
    ask = team.session(team.tokens["other"]).get
    assert ask(f"/v1/jobs/{own.id}/ratio", params={"to": private.id}).status_code == 404
    private.share()
    assert ask(f"/v1/jobs/{own.id}/ratio", params={"to": private.id}).json() == expected.model_dump(mode="json")
