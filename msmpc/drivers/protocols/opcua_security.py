"""The certificates of an OPC UA connection. The server must present exactly the one that the file names."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from msmpc.drivers.credentials import Credentials
from msmpc.drivers.driver import Refused
from protocol.errors import InputError

POLICIES = (  # the best first; the deprecated ones are never used
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
)
_DER = serialization.Encoding.DER
_WRONG_USER = ("BadUserAccessDenied", "BadIdentityTokenInvalid", "BadIdentityTokenRejected")


class Certificates:
    def __init__(self, given: Credentials) -> None:
        if given.certificate is None or given.key is None or given.server_certificate is None:
            raise InputError(
                "security: encryption needs `certificate`, `key` and `server_certificate`. Give all three."
            )
        self.own = _certificate(given.certificate, "certificate")
        names = [item.value for item in self.own.extensions if isinstance(item.value, x509.SubjectAlternativeName)]
        if not (uris := [uri for name in names for uri in name.get_values_for_type(x509.UniformResourceIdentifier)]):
            raise InputError("security.certificate: it has no URI. Make one with subjectAltName=URI:urn:msmpc:bridge.")
        self.uri = uris[0]  # the client's application URI, which a server compares with that in its certificate
        self.key, self.server = _key(given.key, self.own), _certificate(given.server_certificate, "server_certificate")

    def apply(self, client: Any, endpoints: list[ua.EndpointDescription]) -> None:
        """Set up the client's encryption. The unsigned ``endpoints`` only choose the policy and explain a refusal."""
        offered = {e.SecurityPolicyUri: e for e in endpoints if e.SecurityMode == ua.MessageSecurityMode.SignAndEncrypt}
        if (policy := next((policy for policy in POLICIES if policy.URI in offered), None)) is None:
            raise Refused("the server offers no current encryption. Enable Basic256Sha256 with SignAndEncrypt there.")
        presented, expected = offered[policy.URI].ServerCertificate or b"", self.server.public_bytes(_DER)
        if not presented.startswith(expected):  # its issuers' certificates may follow
            found = uacrypto.x509_from_der(presented)
            raise Refused(
                "the server's certificate is not security.server_certificate"
                + (f" (its SHA-256 fingerprint is {found.fingerprint(hashes.SHA256()).hex()})" if found else "")
                + ". Export it from the server again, and check `url`."
            )
        if not self.server.not_valid_before_utc <= datetime.now(UTC) <= self.server.not_valid_after_utc:
            raise Refused(
                f"the server's certificate is valid only from {self.server.not_valid_before_utc:%Y-%m-%d} to "
                f"{self.server.not_valid_after_utc:%Y-%m-%d}. Renew it, or set this machine's clock."
            )
        client.application_uri = self.uri
        # Not by ``client.set_security``: it loads the key anew, which holds the interpreter's lock for 50 ms or more.
        client.security_policy = policy(self.server, self.own, self.key, ua.MessageSecurityMode.SignAndEncrypt)
        client.uaclient.set_security(client.security_policy)


def refuse_if_encrypted(endpoints: list[ua.EndpointDescription]) -> None:
    """Raise ``Refused`` if every endpoint needs encryption, for a client that has no certificates."""
    if endpoints and all(endpoint.SecurityMode != ua.MessageSecurityMode.None_ for endpoint in endpoints):
        raise Refused("the server wants encryption. Give certificate, key and server_certificate under [security].")


def refusal(code: int) -> Refused | None:
    """Return the error for a status code that refuses a session for good, or None for any other."""
    name = ua.StatusCode(ua.UInt32(code)).name
    if name in _WRONG_USER:
        return Refused(f"the server refused the user or the password ({name}). Check them under [security].")
    if name.startswith("BadCertificate") or name == "BadSecurityChecksFailed":
        return Refused(f"the server refused security.certificate ({name}). Add it to those that the server trusts.")
    return None


def _certificate(path: Path, key: str) -> x509.Certificate:
    data = path.read_bytes()
    try:
        return (x509.load_pem_x509_certificate if b"-----BEGIN" in data else x509.load_der_x509_certificate)(data)
    except ValueError:
        raise InputError(f"security.{key}: this is no certificate. Give one in PEM or DER form.") from None


def _key(path: Path, certificate: x509.Certificate) -> RSAPrivateKey:
    data = path.read_bytes()
    load = serialization.load_pem_private_key if b"-----BEGIN" in data else serialization.load_der_private_key
    try:
        key = load(data, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError("security.key: it cannot be used. Give a PEM or DER key without a passphrase.") from None
    if key.public_key() != certificate.public_key():
        raise InputError("security.key: it is not the key of security.certificate. Give a pair that belong together.")
    if not isinstance(key, RSAPrivateKey):
        raise InputError("security.key: it is not an RSA key. Make one of 2,048 or 4,096 bits.")
    return key
