"""One broker URL, in Celery's spellings or redis-py's, for both libraries. TLS is verified unless it says otherwise."""

from typing import NamedTuple
from urllib.parse import parse_qsl, urlencode, urlsplit

from raretail_engine.errors import RaretailError

_REQUIREMENTS = ("required", "optional", "none")


class BrokerUrls(NamedTuple):
    celery: str
    redis: str


def _tls_options(query: dict[str, str]) -> dict[str, str]:
    requirement = query.get("ssl_cert_reqs", "required").lower().removeprefix("ssl.").removeprefix("cert_")
    if requirement not in _REQUIREMENTS:
        raise RaretailError(f"RARETAIL_BROKER_URL: ssl_cert_reqs must be one of {', '.join(_REQUIREMENTS)}")
    checks_the_name = requirement != "none" and query.get("ssl_check_hostname", "").lower() not in ("false", "0", "no")
    return {"ssl_cert_reqs": requirement, "ssl_check_hostname": str(checks_the_name).lower()}


def broker_urls(url: str) -> BrokerUrls:
    parts = urlsplit(url)
    query = dict(parse_qsl(parts.query))
    is_socket = parts.scheme == "redis+socket"
    database = (query.pop("virtual_host", "") or query.pop("db", "") or ("" if is_socket else parts.path)).strip("/")
    if not (database or "0").isdecimal():
        raise RaretailError("RARETAIL_BROKER_URL: the database must be a number")
    if is_socket:
        place = f"{parts.netloc}{parts.path}"
        return BrokerUrls(f"redis+socket://{place}?virtual_host={database or 0}", f"unix://{place}?db={database or 0}")
    if parts.scheme == "rediss":
        query |= _tls_options(query)
    elif any(key.startswith("ssl_") for key in query):
        raise RaretailError("RARETAIL_BROKER_URL: has TLS options, so it must begin with rediss://")
    whole = f"{parts.scheme}://{parts.netloc}/{database or 0}{'?' * bool(query)}{urlencode(query)}"
    return BrokerUrls(whole, whole)
