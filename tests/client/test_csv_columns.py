"""List parameters from CSV files, as spreadsheets save them."""

import httpx
import pytest

import raretail
from raretail.spec_files import read_spec
from tests.servers import Server
from tests.specs import brute_force, one_variable

NUMBERS = [0.5, -1234.25, 3e-4]
SPEC = """
horizon = 1
[model]
parameters.rain = {file = "data/weather.csv", column = "rain (mm)"}
state.x = {initial = 0, step = "sum(rain)"}
"""


def read(folder, content):
    (folder / "data").mkdir()
    (folder / "data/weather.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    (folder / "spec.toml").write_text(SPEC)
    return read_spec(folder / "spec.toml").model.parameters["rain"]


@pytest.mark.parametrize(
    "content",
    [
        "day,rain (mm)\n1,0.5\n2,-1234.25\n3,3e-4",
        "\ufeffrain (mm),day\r\n0.5,1\r\n-1234.25,2\r\n3E-04,3\r\n,4\r\n,\r\n",
        "sep=;\nTag;rain (mm)\n1;0,5\n2;-1.234,25\n3;0,0003\n",
        'Station Århus\n\nday,Rain (mm) \n1, 0.5\n2,"−1,234.25"\n\n3,.0003\n'.encode("utf-16"),
        "# °C\tday\train (mm)\r4\t1\t0.5\r# moved\r5\t2\t-1\xa0234.25\r6\t3\t0.0003".encode("cp1252"),
    ],
    ids=["plain", "Excel", "German", "titled", "commented"],
)
def test_a_column_is_read_beside_its_spec(tmp_path, content):
    assert read(tmp_path, content) == NUMBERS


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("day,rain\n1,2\n", "its columns are 'day', 'rain'"),
        ("day,rain (mm)\n1,2\n2,\n3,4\n", "line 3 is empty"),
        ("rain (mm)\n1\n#N/A\n2\n", "line 3 has '#N/A'"),
        ("day;rain (mm)\n1;1,234\n", "ambiguous"),
        ("day,rain (mm)\n1,0,5\n", "more cells than the header"),
        ("day,rain (mm)\n1,2\nTotal,2\n", "'Total' row"),
        ("rain (mm),rain (mm)\n1,2\n", "two columns"),
        ("rain (mm)\n", "no numbers"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_column_that_cannot_be_trusted_is_refused(tmp_path, content, words):
    with pytest.raises(raretail.SpecError) as raised:
        read(tmp_path, content)
    (fault,) = raised.value.faults
    assert fault.field == "model.parameters.rain"
    assert words in fault.message


@pytest.mark.slow
def test_the_client_sends_numbers_and_the_server_opens_no_path(tmp_path):
    (file := tmp_path / "rain.csv").write_text("rain\n1\n2.5\n")
    model = one_variable(step="sum(rain)") | {"parameters": {"rain": {"file": str(file), "column": "rain"}}}
    spec = {"model": model, "horizon": 1, "thresholds": [3.4], "method": brute_force(100)}
    with Server(tmp_path) as server, server.client() as client:
        assert client.submit(spec).wait().tail.points[0].probability == 1
        reply = httpx.post(f"{server.url}/v1/jobs", json=spec, trust_env=False)
    assert reply.status_code == 422
    assert "model.parameters.rain" in reply.text
