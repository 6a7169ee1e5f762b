"""moto's S3 on the loopback address, with a record of its requests and a way to refuse some."""

import logging
import threading
from collections.abc import Callable, Iterable
from typing import Any

import boto3
from botocore.config import Config
from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

from harness.certificates import Identity


class S3:
    def __init__(self, tls: Identity | None = None) -> None:
        self._tls = (str(tls.certificate), str(tls.key)) if tls else None
        self.requests: list[Request] = []
        self.refuses: Callable[[Request], bool] = lambda _: False
        self._moto = create_backend_app("s3")

    def __enter__(self) -> "S3":
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._server = make_server(
            "127.0.0.1", 0, self._answer, threaded=True, ssl_context=self._tls
        )
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        self.address = f"127.0.0.1:{self._server.port}"
        self.url = f"{'https' if self._tls else 'http'}://{self.address}"
        self.client = boto3.client(
            "s3",
            endpoint_url=self.url,
            region_name="us-east-1",
            aws_access_key_id="harness",
            aws_secret_access_key="harness",
            config=Config(proxies={}),
        )
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._server.server_close()

    def _answer(self, environ: dict[str, Any], start: Any) -> Iterable[bytes]:
        request = Request(environ)
        if "Credential=harness/" not in request.headers.get("Authorization", ""):
            self.requests.append(request)
            if self.refuses(request):
                request.get_data()
                # As Amazon does for a wrong signature, the answer repeats the request.
                error = "<Code>AccessDenied</Code><Message>Access Denied</Message>"
                body = (
                    f"<Error>{error}<CanonicalRequest>{request.headers}</CanonicalRequest></Error>"
                )
                return Response(body, 403)(environ, start)
        return self._moto(environ, start)

    def contents(self, bucket: str) -> dict[str, bytes]:
        listed = self.client.list_objects_v2(Bucket=bucket).get("Contents", [])
        keys = (each["Key"] for each in listed)
        return {key: self.client.get_object(Bucket=bucket, Key=key)["Body"].read() for key in keys}

    def uploads(self, bucket: str) -> list[str]:
        """The keys of the multipart uploads that are neither completed nor aborted."""
        listed = self.client.list_multipart_uploads(Bucket=bucket).get("Uploads", [])
        return [each["Key"] for each in listed]
