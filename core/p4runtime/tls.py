"""Mutual TLS for P4Runtime: both ends show a certificate."""

import ssl
from pathlib import Path
from typing import NamedTuple

import grpc

from tcamlab.core.errors import TcamlabError


class Tls(NamedTuple):
    """PEM files: our certificate, its key, and the authority that must have signed the peer's."""

    cert: Path
    key: Path
    ca: Path

    def for_server(self) -> grpc.ServerCredentials:
        cert, key, ca = self._read()
        return grpc.ssl_server_credentials([(key, cert)], ca, require_client_auth=True)

    def for_client(self) -> grpc.ChannelCredentials:
        cert, key, ca = self._read()
        return grpc.ssl_channel_credentials(ca, key, cert)

    def for_http2(self) -> ssl.SSLContext:
        """Return a client's SSL context, for an HTTP/2 connection that grpcio does not make."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.load_cert_chain(self.cert, self.key, password="")
        context.load_verify_locations(self.ca)
        context.set_alpn_protocols(["h2"])
        return context

    def _read(self) -> list[bytes]:
        """Return the contents of the three files, after checking that they are valid.

        gRPC would take a bad file, and then only fail to listen or to connect.
        """
        try:
            contents = [path.read_bytes() for path in self]
            self.for_http2()
        except ssl.SSLError as error:
            raise TcamlabError(
                f"{self.cert}, {self.key} and {self.ca} must be a PEM certificate, its unencrypted "
                f"key and a CA's certificate: {error.reason or error.strerror}"
            ) from None
        except OSError as error:
            raise TcamlabError(f"cannot read {error.filename}: {error.strerror}") from None
        return contents
