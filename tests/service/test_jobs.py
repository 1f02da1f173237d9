"""Jobs through a real server, broker and workers, on both databases."""

import csv
import json
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import raretail
from raretail_engine.spec.writing import as_toml
from tests.exact import AVERAGE, LORENZ96, MAXIMUM, OU, ou_tail
from tests.servers import until
from tests.specs import ENDLESS, SMALL, assert_agrees, brute_force, genealogical, tilts

SPECS = {
    "tilts": SMALL,
    "auto": OU | {"dt": 1 / 32, "observable": MAXIMUM, "thresholds": [2, 3.5], "seed": 2},
    "pilot": SMALL
    | {
        "method": genealogical(weights=[{"kind": "shift", "sigmas": 2}, "fluctuation_path"]),
        "checks": {"time_step": True},
    },
    "grid": SMALL | {"thresholds": None, "observable": AVERAGE},
}


@pytest.mark.parametrize("name", SPECS)
def test_the_service_gives_the_same_bits_as_estimate(client, name):
    served, local = client.submit(SPECS[name]).wait(), raretail.estimate(SPECS[name])
    for part in ("spec", "tail", "errors", "runs", "checks", "warnings", "tuning"):
        assert getattr(served, part) == getattr(local, part)
    assert (served.paths(), served.tail_at([1.1, 1.2])) == (local.paths(), local.tail_at([1.1, 1.2]))
    assert served.cost.model_steps == local.cost.model_steps
    assert name != "grid" or served.scgf([0.5, 1]) == local.scgf([0.5, 1])
    assert name != "auto" or served.return_times == local.return_times


def test_the_life_of_a_job_over_plain_http(server):
    http, spec = server.http, {key: value for key, value in SMALL.items() if key != "seed"}
    reply = http.post("/v1/jobs", json=spec)
    assert reply.status_code == 202
    place = reply.headers["Location"]
    job = http.get(place, params={"wait": 60}).json()
    assert (job["status"], job["progress"], job["error"]) == ("succeeded", 1, None)
    assert job["cost"]["model_steps"] == 2 * 12 * 300 * 256
    assert (job["spec"]["dt"], job["spec"]["method"]["resampling"]) == (2 / 256, "systematic")
    points = http.get(f"{place}/tail").json()["points"]
    assert points == json.loads(raretail.estimate(job["spec"]).tail.model_dump_json())["points"]
    rows = list(csv.DictReader(http.get(f"{place}/tail", headers={"Accept": "text/csv"}).text.splitlines()))
    assert [float(row["probability"]) for row in rows] == [point["probability"] for point in points]
    first = http.get(f"{place}/runs", params={"limit": 15}).json()
    second = http.get(f"{place}/runs", params={"cursor": first["next"]}).json()
    assert [(run["weight"], run["replica"]) for run in first["runs"] + second["runs"]] == [
        (w, r) for w in (0, 1) for r in range(12)
    ]
    assert second["next"] is None
    assert http.get(f"{place}/figure?kind=paths").content.startswith(b"\x89PNG")
    assert http.get(f"{place}/scgf").status_code == http.get(f"{place}/paths?threshold=nan").status_code == 422
    assert f"job={job['id']} succeeded" in server.log.read_text()
    assert http.delete(place).status_code == 204
    assert (
        http.get(place).status_code
        == http.get(f"{place}/tail").status_code
        == http.get("/v1/jobs/%00").status_code
        == 404
    )


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ('"horizon": NaN', "horizon"),
        ('"horizon": 1e999', "horizon"),
        ('"horizon": 1, "seed": 9223372036854775808', "seed"),
        ('"horizon": 1, "name": "\\ud800"', "name"),
        ('"horizon": 1, "name": "\\u0000"', "name"),
        ('"horizon": 1, "\\ud800": 1', "\\ud800"),
        ('"horizon": 1, "observable": "\\udfff"', "observable.expression"),
        ('"horizon": 1, "observable": "x +"', "observable"),
        ('"horizon": 1, "method": {"name": "brute_force", "particles": 1e11}', "method.particles"),
        ('"horizon": 1, "method": {"max_model_steps": 1e15}', "method.max_model_steps"),
        ('"horizon": 1, "thresholds": {"start": 0, "stop": 1, "count": 1001}', "thresholds"),
        ('"horizon": ', ""),
    ],
)
def test_bad_input_gets_a_422_that_names_the_field_and_makes_no_job(server, body, field):
    before = server.http.get("/v1/jobs").json()
    for route in ("/v1/jobs", "/v1/validate"):
        reply = server.http.post(route, content='{"model": {"name": "ornstein_uhlenbeck"}, ' + body + "}")
        assert (reply.status_code, reply.headers["content-type"]) == (422, "application/problem+json")
        assert reply.json()["errors"][0]["field"] == field
    assert server.http.get("/v1/jobs").json() == before


def test_validation_quotes_the_cost_of_a_file_as_it_was_saved(server):
    quote = server.http.post("/v1/validate", content=as_toml(SMALL | {"seed": 2**53 - 1}).encode("utf-16")).json()
    assert (quote["model_steps"], quote["spec"]["seed"]) == (2 * 12 * 300 * 256, 2**53 - 1)


def test_catalogue_equations_can_be_copied_and_give_the_same_bits(client):
    models = {model.name: model for model in client.models()}
    assert {"lorenz96", "lorenz63", "ornstein_uhlenbeck", "double_well", "gaussian", "raising"} <= models.keys()
    for model in (model for model in models.values() if model.equations):
        spec = model.example | {"dt": model.dt or 1, "thresholds": None, "seed": 1, "method": brute_force(50)}
        named = raretail.estimate(spec)
        copied = model.equations | {"scheme": model.equations.get("scheme") or named.spec.model.scheme}
        assert client.submit(spec | {"model": copied}).wait().tail == named.tail


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        (LORENZ96 | {"dt": 1.27 / 64, "method": brute_force(100, 4)}, r"blew up at t = 0\.\d+.*smaller dt"),
        ({"model": {"name": "raising"}, "horizon": 2}, r"t = 1 raised ValueError: the ocean is \\x00too <b>salty"),
    ],
)
def test_a_failed_job_gives_its_cause_and_no_number_and_the_workers_live_on(server, client, spec, cause):
    workers, job = server.workers(), client.submit(spec)
    with pytest.raises(raretail.JobFailedError, match=cause):
        job.wait()
    assert server.http.get(f"/v1/jobs/{job.id}/tail").status_code == 409
    with pytest.raises(raretail.ConflictError):
        job.extend()
    assert server.workers() == workers


def test_a_model_may_start_processes(client):
    assert client.submit({"model": {"name": "forking"}, "horizon": 2, "method": brute_force(100)}).wait().tail.points


def test_cancelling_keeps_partial_results_and_frees_even_sleeping_workers(server, client):
    job = client.submit(ENDLESS)
    until(lambda: job.result().tail.points[0].status == "ok")
    assert job.status == "running"
    with pytest.raises(TimeoutError):
        job.wait(0.05)
    with pytest.raises(raretail.ConflictError, match="running"):
        job.extend()
    kept = job.cancel().result().tail
    with pytest.raises(raretail.JobCancelledError):
        job.wait()
    sleeper = client.submit({"model": {"name": "sleeping"}, "horizon": 2, "method": brute_force(10, 4)})
    until(
        lambda: (
            'raretail_tasks{state="running"} 2' in server.http.get("/metrics").text
            and sleeper.refresh().status == "running"
        )
    )
    time.sleep(0.3)
    sleeper.delete()
    assert client.submit(SMALL).wait(60).tail.points
    assert job.cancel().result().tail == kept
    assert job.status == "cancelled"


def test_extending_keeps_the_runs_and_equals_a_larger_job(client):
    job = client.submit(SMALL)
    before = job.wait()
    kept = before.runs
    after = job.extend(replicas=5).wait()
    assert [run for run in after.runs if run.replica < 12] == kept
    assert after.tail == raretail.estimate(SMALL | {"method": SMALL["method"] | {"replicas": 17}}).tail
    assert job.extend().info.spec.method.replicas == 34
    job.wait()


def test_extending_an_auto_job_lowers_its_error(client):
    job = client.submit(OU | {"dt": 1 / 32, "thresholds": [3], "seed": 1}).cancel().extend()
    first = job.wait()
    kept = first.runs
    second = job.extend().wait()
    assert second.runs[: len(kept)] == kept
    assert second.tail.points[0].relative_error < first.tail.points[0].relative_error / 2
    count = len(second.runs)
    assert len(job.extend(replicas=7).wait().runs) >= count + 7
    assert_agrees(job.extend(target_relative_error=0.01).wait().tail.points[0], ou_tail(3))


def test_a_key_makes_submission_idempotent_even_in_a_race(server):
    def submit(spec):
        return server.http.post("/v1/jobs", json=spec, headers={"Idempotency-Key": "once"})

    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(submit, [SMALL | {"seed": None}] * 8))
    assert len({(reply.status_code, reply.json()["id"], reply.json()["spec"]["seed"]) for reply in replies}) == 1
    assert submit(SMALL | {"seed": None, "method": SMALL["method"] | {"name": "non_interacting"}}).status_code == 409


def test_documents_too_odd_to_convert_get_a_422(server):
    for body in ("a." * 1500 + "a = 1", "seed = 0x" + "f" * 5000):
        assert server.http.post("/v1/jobs", content=body).status_code == 422


def test_listing_pages_by_cursor_and_filters(server, client):
    jobs = [client.submit(SMALL | {"name": f"100% Page_{k}"}) for k in range(5)]
    [job.wait() for job in jobs]
    first = server.http.get("/v1/jobs", params={"limit": 3, "name": "% page_"}).json()
    client.submit(SMALL | {"name": "100% Page_late"}).wait()
    second = server.http.get("/v1/jobs", params={"limit": 3, "name": "% page_", "cursor": first["next"]}).json()
    assert [job["id"] for job in first["jobs"] + second["jobs"]] == [job.id for job in reversed(jobs)]
    assert second["next"] is None
    assert not list(client.jobs(name="1%P"))
    assert not list(client.jobs(name="Page", status="failed"))


def test_events_stream_progress_to_the_end(server, client):
    job = client.submit(ENDLESS)
    events = []
    with server.http.stream("GET", f"/v1/jobs/{job.id}/events") as stream:
        for line in filter(None, stream.iter_lines()):
            events.append(json.loads(line.removeprefix("data: ")))
            if events[-1]["progress"] > events[0]["progress"]:
                job.cancel()
    assert [event["progress"] for event in events] == sorted(event["progress"] for event in events)
    assert [event["status"] for event in events[-2:]] == ["running", "cancelled"]


def test_waiting_clients_starve_nobody(server, client):
    """More of them than the server has threads or database connections."""
    job = client.submit({"model": {"name": "sleeping"}, "horizon": 2, "method": brute_force(10)})
    with ThreadPoolExecutor(70) as pool:
        waits = [pool.submit(server.http.get, f"/v1/jobs/{job.id}?wait=100") for _ in range(70)]
        time.sleep(0.5)
        assert client.submit(SMALL).wait(60).tail.points
        assert not any(wait.done() for wait in waits)
        job.cancel()
        assert {wait.result().json()["status"] for wait in waits} == {"cancelled"}


@pytest.mark.parametrize(
    ("field", "values", "changed"),
    [
        ("method.particles", [100, 200], {"method": SMALL["method"] | {"particles": 200}}),
        ("method.weights[1].c", [3, 5], {"method": SMALL["method"] | {"weights": tilts(2, 5)}}),
        ("model.parameters.sigma", [1, 2], {"model": {"name": "ornstein_uhlenbeck", "parameters": {"sigma": 2}}}),
    ],
)
def test_a_sweep_sets_jobs_side_by_side(client, field, values, changed):
    done, alone = client.sweep(SMALL, field, values).wait(), raretail.estimate(SMALL | changed)
    assert (done.status, done.field, [row.value for row in done.rows]) == ("succeeded", field, values)
    assert (done.rows[1].tail, done.rows[1].errors) == (alone.tail.points, alone.errors.points)


def test_a_sweep_with_one_bad_value_makes_no_job(client):
    before = list(client.jobs())
    with pytest.raises(raretail.SpecError, match=r"spec.method.particles: .*values\[1\]"):
        client.sweep(SMALL, "method.particles", [10, -1])
    with pytest.raises(raretail.SpecError, match="field: the spec has no"):
        client.sweep(SMALL, "method.weights[7].c", [1])
    assert list(client.jobs()) == before


def test_a_server_without_users_cannot_be_driven_from_elsewhere(server):
    for headers in ({"Host": "example.org"}, {"Origin": "https://example.org"}, {"Origin": "null"}, {"Host": "["}):
        assert server.http.post("/v1/jobs", json=SMALL, headers=headers).status_code == 403
        assert server.http.get("/v1/jobs", headers=headers).status_code == 403
    assert server.http.get("/v1/jobs", headers={"Origin": server.url}).status_code == 200


def test_health_and_metrics(server, client):
    job = client.submit(SMALL)
    job.wait()
    assert server.http.get("/readyz").json() == {"status": "ok"}
    metrics = server.http.get("/metrics").text
    assert f'raretail_jobs{{status="succeeded"}} {len(list(client.jobs(status="succeeded")))}.0' in metrics
    assert 'route="/v1/jobs/{id}"' in metrics
    assert job.id not in metrics


@pytest.mark.slow
def test_routes_and_the_chosen_step_come_through_the_service_as_from_estimate(client):
    file = Path(__file__).parents[2] / "examples/two_ways.toml"
    job = client.submit(file)
    served, local = job.wait(), raretail.estimate(file)
    assert [route.name for route in served.tail.points[1].routes] == ["wave", "lake"]
    assert (served.tail, served.checks, served.paths()) == (local.tail, local.checks, local.paths())
    assert served.cost.model_steps == local.cost.model_steps
    extended = job.extend().wait()
    assert extended.tail.points[1].relative_error < served.tail.points[1].relative_error
    assert extended.tail.notes[0].startswith("Two ways past 4.2")


@pytest.mark.parametrize("seconds", [0.05, 1.5])
def test_a_time_limit_ends_in_a_result_even_within_a_run(client, seconds):
    spec = LORENZ96 | {"horizon": 50_000, "thresholds": [1e6], "method": {"max_seconds": seconds}}
    result = client.submit(spec).wait(timeout=60)
    assert [point.status for point in result.tail.points] == ["not_reached"]
    assert "max_seconds ran out" in " ".join(result.warnings)
