"""Generated requests find no 500 and no reply outside the OpenAPI schema."""

import subprocess
import sys

import pytest

from tests.exact import AVERAGE, MAXIMUM
from tests.servers import Server
from tests.specs import SMALL

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.mark.slow
def test_schemathesis(new_database, tmp_path):
    with Server(tmp_path, workers=1, max_model_steps=10**7, **new_database()) as server:
        token = server.add_user("fuzzer", "--admin")
        jobs = [server.client(token).submit(SMALL | {"observable": observable}) for observable in (MAXIMUM, AVERAGE)]
        [job.wait() for job in jobs]
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json", "--checks", CHECKS]
        command += [
            "--header",
            f"Authorization: Bearer {token}",
            "--seed",
            "1",
            "--max-examples",
            "15",
            "--phases",
            "examples,fuzzing",
        ]
        command += [
            "--exclude-operation-id",
            "follow_job",
            "--exclude-operation-id",
            "revoke_tokens",
            "--suppress-health-check",
            "all",
        ]
        # With real ids the result routes are reached; a wait of any length would only slow the test.
        (tmp_path / "schemathesis.toml").write_text(
            f'[parameters]\n"query.wait" = 0\n'
            f'[[operations]]\ninclude-tag = "Results"\nparameters = {{ id = "{jobs[0].id}" }}\n'
            f'[[operations]]\ninclude-operation-id = "get_scgf"\nparameters = {{ id = "{jobs[1].id}" }}\n'
        )
        report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert report.returncode == 0, report.stdout[-6000:] + report.stderr + server.log.read_text()[-3000:]
        assert "Traceback" not in server.log.read_text()
