"""Workers behind a scheduler that is already running."""

from __future__ import annotations

import logging
import os
import ssl
from contextlib import ExitStack
from typing import Any

from pydantic import Field

from ..errors import InputError
from .cluster_file import ClusterFile, connect
from .watch import Watch

_CONNECT_SECONDS = 15


class Scheduler(ClusterFile):
    paths = ("tls_ca_file", "tls_cert", "tls_key")

    address: str = Field(description="tcp://HOST:PORT, or tls://HOST:PORT.")
    tls_ca_file: str | None = Field(None, description="tls: the authority's certificate.")
    tls_cert: str | None = Field(None, description="tls: this client's certificate.")
    tls_key: str | None = Field(None, description="tls: its key, if that is a file of its own.")

    def start(self, stack: ExitStack) -> Watch:
        from distributed.utils import silence_logging_cmgr

        if not self.address.startswith(("tcp://", "tls://", "ucx://")):
            raise InputError(
                f"cluster cannot be {self.address!r}; give a scheduler as tcp://HOST:PORT"
            )
        security = self._security()
        stack.enter_context(silence_logging_cmgr(logging.CRITICAL))  # Watch reports what matters
        try:
            client = connect(stack, self.address, timeout=_CONNECT_SECONDS, security=security)
        except (OSError, ValueError, TypeError, ssl.SSLError) as error:
            raise InputError(
                f"no Dask scheduler answers at {self.address} ({error}); check --cluster"
            ) from None
        return Watch(client, self.limit)

    def _security(self) -> Any:
        from distributed import Security

        given = [path for name in self.paths if (path := getattr(self, name))]
        if not given:
            return None
        if not (self.address.startswith("tls://") and self.tls_ca_file and self.tls_cert):
            raise InputError("TLS needs a tls:// address, tls_ca_file and tls_cert; give all three")
        for path in given:
            if not os.path.isfile(path):
                raise InputError(f"{path} does not exist; give the path of that TLS file")
        return Security(
            tls_ca_file=self.tls_ca_file,
            tls_client_cert=self.tls_cert,
            tls_client_key=self.tls_key,
            require_encryption=True,
        )
