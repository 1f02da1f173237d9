"""Results as files, frames and figures."""

import json

import httpx
import numpy as np
import pytest

import raretail
from raretail.transport import Transport
from tests.exact import MAXIMUM, OU, ou_tail
from tests.servers import free_port
from tests.specs import SMALL, brute_force

NAME = "$\\oops{ <b>&"


@pytest.fixture(scope="module")
def result():
    return raretail.estimate(SMALL | {"name": NAME, "thresholds": [1, 3.2, 9], "seed": None})


def test_a_saved_result_answers_every_question_alike(result, tmp_path):
    result.save(file := tmp_path / "result.raretail")
    loaded = raretail.Result.load(file)
    for part in ("spec", "tail", "errors", "runs", "warnings", "cost"):
        assert getattr(loaded, part) == getattr(result, part)
    assert loaded.paths(1.5) == result.paths(1.5)
    assert raretail.estimate(loaded.spec).tail == result.tail
    file.write_bytes(file.read_bytes()[:-200])
    with pytest.raises(raretail.RaretailError, match="not a whole raretail result"):
        raretail.Result.load(file)
    with pytest.raises(OSError, match="missing"):
        result.save(tmp_path / "missing" / "result")


def test_frames_hold_the_tail(result):
    frame, dataset = result.to_pandas(), result.to_xarray()
    assert frame.probability[0] == dataset.probability.sel(threshold=1) == result.tail.points[0].probability
    assert np.isnan(frame.probability[2])
    assert (frame.status[2], json.loads(dataset.attrs["spec"])["seed"]) == ("not_reached", result.spec.seed)


def test_a_notebook_shows_a_table_and_a_figure_with_the_name_as_text(result):
    shown = result._repr_html_()
    assert "$\\oops{ &lt;b&gt;&amp;" in shown
    assert "<table>" in shown
    assert "data:image/png;base64,iVBOR" in shown


def test_the_tail_figure_marks_doubt_and_shows_the_exact_curve():
    (axes,) = raretail.estimate(SMALL | {"thresholds": [1, 2.9, 9], "method": brute_force(200_000)}).plot().axes
    lines = {line.get_label(): line for line in axes.lines}
    assert (axes.get_yscale(), axes.get_ylabel()) == ("log", "P(x > a)")
    assert [list(lines[label].get_xdata()) for label in ("unreliable", "not reached")] == [[2.9], [9]]
    np.testing.assert_allclose(lines["exact"].get_ydata(), ou_tail(lines["exact"].get_xdata()))


@pytest.mark.parametrize("kind", ["tail", "errors", "paths", "genealogy", "return_times", "return_levels"])
@pytest.mark.parametrize("thresholds", [[-1, 1, 2], [99]], ids=["reached", "empty"])
def test_every_figure_is_drawn_and_labelled(kind, thresholds, tmp_path):
    figure = raretail.estimate(SMALL | {"name": NAME, "observable": MAXIMUM, "thresholds": thresholds}).plot(
        tmp_path / "figure.svg", kind=kind
    )
    assert figure.axes[-1].get_xlabel()
    assert all(axes.get_ylabel() for axes in figure.axes)
    assert "oops{" in (tmp_path / "figure.svg").read_text()


def test_a_service_that_is_not_there_raises_a_typed_error():
    with pytest.raises(raretail.UnreachableError, match="cannot reach"):
        raretail.Client(f"http://127.0.0.1:{free_port()}", retry_seconds=0.1).submit(OU)


def test_every_public_name_loads():
    assert all(getattr(raretail, name).__name__ == name for name in raretail.__all__)


def test_a_service_that_restarts_within_every_long_poll_is_not_given_up():
    def restarting(request):
        if "wait" in request.url.params:
            raise httpx.RemoteProtocolError("Server disconnected")
        return httpx.Response(200, json={"status": "running"})

    transport = Transport(None, None, retry_seconds=1)
    transport.http = httpx.Client(base_url=transport.url, transport=httpx.MockTransport(restarting))
    assert transport.request("GET", "/v1/jobs/any", wait=30).json() == {"status": "running"}
