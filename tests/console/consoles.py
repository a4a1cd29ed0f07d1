"""A plain HTTP client of a console, and an oven's loop that keeps stepping."""

import json
import time
from contextlib import contextmanager
from http.cookiejar import CookieJar
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import HTTPCookieProcessor, HTTPSHandler, ProxyHandler, Request, build_opener

from scripts.studies.lab.processes import PATIENCE, repeating
from tests.operating import oven_loop


class Client:
    """Opens an address as a browser does, and then sends what the page would."""

    def __init__(self, address, jar=None, tls=None, opens=True):
        parts = urlsplit(address)
        self.origin, self.token = f"{parts.scheme}://{parts.netloc}", parts.query.removeprefix("token=")
        self.jar = CookieJar() if jar is None else jar
        self._opener = build_opener(ProxyHandler({}), HTTPCookieProcessor(self.jar), HTTPSHandler(context=tls))
        if opens:
            assert self.ask(f"/?{parts.query}")[0] == 200

    def ask(self, path, body=None, **headers):
        """Return the status and the text. With a ``body`` it is a POST; a header that is None is left out."""
        if body is not None:
            body = body if isinstance(body, bytes) else json.dumps(body).encode()
            headers = {"Content_Type": "application/json", "Authorization": f"Bearer {self.token}"} | headers
        headers = {name.replace("_", "-"): value for name, value in headers.items() if value is not None}
        try:
            response = self._opener.open(Request(self.origin + path, body, headers), timeout=PATIENCE)
        except HTTPError as refusal:
            response = refusal
        with response:
            self.headers = response.headers
            return response.status, response.read().decode()

    def json(self, path, body=None):
        """Return the answer's JSON, or None while the controller does not answer."""
        status, text = self.ask(path, body)
        assert status in (200, 503), text
        return json.loads(text) if status == 200 else None


@contextmanager
def stepping_oven(design=None, **options):
    """An ``oven_loop`` whose plant takes ten steps a second. Its ``sample`` has further keys for each."""
    with oven_loop(design, **options) as loop:
        loop.sample = {}
        loop.oven.step()
        with repeating(lambda: (loop.oven.step(**loop.sample), time.sleep(0.1))):
            yield loop
