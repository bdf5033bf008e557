"""The requests of S3's multipart uploads. obstore cannot share one upload between processes."""

from __future__ import annotations

import os
import threading
from functools import cache
from typing import Any

from ..errors import InputError, UnreachableError
from .remote import Remote
from .retries import OutageError, patiently

# With these, obstore makes requests that are not repeated here.
_OBSTORE_ONLY = ("SSE_CUSTOMER_KEY_BASE64", "REQUEST_PAYER", "SKIP_SIGNATURE", "S3_EXPRESS")
_ENCRYPTION = {"ServerSideEncryption": "SERVER_SIDE_ENCRYPTION", "SSEKMSKeyId": "SSE_KMS_KEY_ID"}
_PASSING_STATUSES = (408, 409, 429)
_making_client = threading.Lock()


def has_multipart(location: Remote) -> bool:
    return location.bucket.startswith("s3:") and not any(map(_is_on, _OBSTORE_ONLY))


def encryption() -> dict[str, Any]:
    """What obstore asks for when it writes an object."""
    asked = {name: value for name, each in _ENCRYPTION.items() if (value := _setting(each))}
    return asked | ({"BucketKeyEnabled": True} if _is_on("SSE_BUCKET_KEY_ENABLED") else {})


def ask(location: Remote, operation: str, **arguments: Any) -> dict[str, Any]:
    """Raises FileNotFoundError if there is no such upload or object."""
    bucket = location.bucket.removeprefix("s3://")
    endpoint = _setting("ENDPOINT_URL_S3") or _setting("ENDPOINT_URL") or _setting("ENDPOINT")
    with _making_client:
        request = getattr(_client(bucket, endpoint, os.getpid()), operation)
    from botocore import exceptions, parsers

    broken = exceptions.ConnectionError, exceptions.HTTPClientError, exceptions.IncompleteReadError

    def once() -> dict[str, Any]:
        try:
            return request(Bucket=bucket, Key=location.key, **arguments)
        except exceptions.ClientError as error:
            status = error.response["ResponseMetadata"]["HTTPStatusCode"]
            code = error.response.get("Error", {}).get("Code")
            if status == 404:
                raise FileNotFoundError(2, "no such upload or object", str(location)) from None
            passing = status >= 500 or status in _PASSING_STATUSES or code == "RequestTimeout"
            reason = f"status code: {status}, {code}"  # the server's own words may quote a key
        except (exceptions.BotoCoreError, parsers.ResponseParserError) as error:
            passing = isinstance(error, (*broken, parsers.ResponseParserError))
            reason = type(error).__name__
        kind = OutageError if passing else UnreachableError
        raise kind(f"{location} cannot be reached: {operation} failed with {reason}")

    return patiently(once)


def _setting(name: str) -> str | None:
    return os.environ.get(f"AWS_{name}") or None


def _is_on(name: str) -> bool:
    return (_setting(name) or "0").lower() not in ("0", "false", "off", "no", "n")


@cache
def _client(bucket: str, endpoint: str | None, process: int) -> Any:
    """It has obstore's endpoint, region and credentials, so it too reads no profile."""
    try:
        from botocore.config import Config
        from botocore.handlers import add_expect_header
        from botocore.session import Session
    except ImportError:
        raise InputError(
            f"s3://{bucket} needs botocore; install annforge with its extra cloud"
        ) from None
    files = dict.fromkeys(("config_file", "credentials_file"), (None, None, os.devnull, None))
    session = Session(files | {"profile": (None, None, None, None)})
    session.unregister("before-call.s3", add_expect_header)  # a round trip more for each part
    virtual = _is_on("VIRTUAL_HOSTED_STYLE_REQUEST")
    if virtual and endpoint:  # for obstore, such an endpoint names the bucket already
        endpoint = endpoint.replace(f"://{bucket}.", "://", 1)
    config = Config(
        retries={"total_max_attempts": 1},
        read_timeout=600,
        max_pool_connections=64,
        request_checksum_calculation="when_required",  # not every store takes the newer kinds
        s3={"addressing_style": "virtual" if virtual else "path", "payload_signing_enabled": True},
    )
    region = _setting("REGION") or _setting("DEFAULT_REGION") or "us-east-1"
    return session.create_client("s3", region, endpoint_url=endpoint, config=config)
