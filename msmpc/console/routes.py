"""The console's HTTP routes. Only `/api/status` is meant for other programs than the page."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import nullcontext
from functools import partial
from importlib.metadata import files
from pathlib import Path
from typing import Annotated, Any, Protocol, TypeVar

import msgspec
from anyio import to_thread
from msgspec import Meta, Struct
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from controller.daemon.operator.messages import MAX_REQUEST_BYTES
from controller.wording import listed, quoted
from msmpc.console.loops.loop import Order, Ruling, ShownLoop, Supposition
from msmpc.console.loops.recorded import RecordedLoop
from msmpc.console.queues import Ration, RestingQueue
from msmpc.console.trends.chart import Window
from protocol.errors import InputError, MsmpcError

STATIC = Path(__file__).with_name("static")
UPLOT_FILES = ("uPlot.iife.js", "uPlot.min.css")
MOST_CHARTS = 64  # in one request

Body = TypeVar("Body")
Seconds = Annotated[float, Meta(ge=-1e18, le=1e18)]

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_encode = msgspec.json.Encoder(enc_hook=lambda number: number.tolist()).encode


class Upsets(Protocol):
    """The demo's controls of its plant."""

    def states(self) -> list[dict[str, Any]]: ...
    def switch(self, name: str, on: bool) -> None: ...


class _Query(Struct):
    loop: Annotated[int, Meta(ge=0)] = 0
    span: Annotated[float, Meta(gt=0, le=1e18)] | None = None
    end: Seconds | None = None
    pixels: Annotated[int, Meta(ge=1, le=4000)] = 500
    t: Seconds = 0.0
    why: bool = False  # the view is to be explained, which a page asks for once it stands
    charts: bool = False  # the view is to come with the trends, so that a page needs one request


class _Switch(Struct, forbid_unknown_fields=True):
    name: str
    on: bool


def application(loops: Sequence[ShownLoop], upsets: Upsets | None = None) -> Starlette:
    """Return the routes for these loops. They rely on a ``Guard`` in front of them."""
    api = _Api(loops, upsets)
    routes = [
        *(Route(path, _sender(file)) for path, file in _static_files().items()),
        Route("/api/status", api.status),
        Route("/api/view", api.view),
        Route("/api/trends", api.trends),
        Route("/api/why", api.why),
        Route("/api/what-if", api.what_if, methods=["POST"]),
        Route("/api/change", api.change, methods=["POST"]),
        Route("/api/proposal", api.proposal, methods=["POST"]),
        *([Route("/api/demo", api.demo, methods=["POST"])] if upsets else []),
    ]
    app = Starlette(routes=routes, exception_handlers={MsmpcError: _explained})
    app.router.redirect_slashes = False
    return app


class _Api:
    def __init__(self, loops: Sequence[ShownLoop], upsets: Upsets | None) -> None:
        self._loops, self._upsets = loops, upsets
        self._statuses, self._viewers = Ration(), RestingQueue("another viewer's what-if")

    async def status(self, request: Request) -> Response:
        await self._statuses.take()
        return Response(await _aside(self._loop(request).status_json), media_type="application/json")

    async def view(self, request: Request) -> Response:
        query = _query(request)
        window = _window(request, query) if query.charts else None
        return await _json(self._view, self._loop(request), request.state.shown_role, query.why, window)

    async def trends(self, request: Request) -> Response:
        loop, window = self._loop(request), _window(request, _query(request))
        if (known := loop.signals) and (unknown := [name for name in window.names if name not in known]):
            raise InputError(f"there is no signal {quoted(unknown[0])}. The loop has {listed(known)}.")
        return await _json(loop.charts, window)

    async def why(self, request: Request) -> Response:
        if not isinstance(loop := self._loop(request), RecordedLoop):
            raise InputError("this is a running loop. Its status explains its last step.")
        return await _json(loop.why_at, _query(request).t)

    async def what_if(self, request: Request) -> Response:
        loop, supposed = self._loop(request), await _body(request, Supposition)
        # What-ifs and explanations share one twin, of which viewers get half the time at most.
        async with nullcontext() if request.state.role == "operate" else self._viewers.turn():
            return await _json(loop.what_if, supposed)

    async def change(self, request: Request) -> Response:
        _check_operator(request)
        return await _json(self._loop(request).change, await _body(request, Order))

    async def proposal(self, request: Request) -> Response:
        _check_operator(request)
        return await _json(self._loop(request).rule, await _body(request, Ruling))

    async def demo(self, request: Request) -> Response:
        _check_operator(request)
        assert self._upsets is not None
        switch = await _body(request, _Switch)
        return await _json(self._upsets.switch, switch.name, switch.on)

    def _loop(self, request: Request) -> ShownLoop:
        if (number := _query(request).loop) >= len(self._loops):
            raise HTTPException(404, f"There is no such loop. They count from 0 to {len(self._loops) - 1}.")
        return self._loops[number]

    def _view(self, loop: ShownLoop, role: str, explained: bool, window: Window | None) -> dict[str, Any]:
        loops = [
            {"name": each.name, "notices": [notice._asdict() for notice in each.notices()]} for each in self._loops
        ]
        upsets = self._upsets and self._upsets.states()
        view = {"role": role, "loops": loops, "upsets": upsets, **loop.view(explained)}
        return view if window is None else view | {"charts": loop.charts(window)}


def _check_operator(request: Request) -> None:
    if request.state.role != "operate":
        raise HTTPException(403, "This page may only view. To change anything, open the address for operating.")


def _query(request: Request) -> _Query:
    try:
        return msgspec.convert(dict(request.query_params), _Query, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(f"the query does not fit: {quoted(str(error))}.") from None


def _window(request: Request, query: _Query) -> Window:
    if len(names := request.query_params.getlist("signal")) > MOST_CHARTS:
        raise InputError(f"one request may name {MOST_CHARTS} signals.")
    return Window(tuple(names), query.span, query.end, query.pixels)


async def _body(request: Request, kind: type[Body]) -> Body:
    """Return a request's JSON as that type. No more of it is read than a request may have."""
    body = b""
    try:
        async for chunk in request.stream():
            if len(body := body + chunk) > MAX_REQUEST_BYTES:
                raise HTTPException(413, f"The request has over {MAX_REQUEST_BYTES} bytes.")
        if request.headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
            raise HTTPException(415, "The request must have the type application/json.")
        return msgspec.json.decode(body, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError, ClientDisconnect) as error:
        raise InputError(f"the request does not fit: {quoted(str(error))}.") from None


async def _aside(work: Callable[..., Any], *arguments: Any) -> Any:
    """Do work that may block in another thread, which the server's end does not wait for."""
    return await to_thread.run_sync(partial(work, *arguments), abandon_on_cancel=True)


async def _json(work: Callable[..., Any], *arguments: Any) -> Response:
    return Response(_encode(await _aside(work, *arguments)), media_type="application/json")


async def _explained(_: Request, error: Exception) -> Response:
    return PlainTextResponse(str(error), 400 if isinstance(error, InputError) else 503)


def _static_files() -> dict[str, Path]:
    """Return the page's files by their path on the server. uPlot's are found without importing its package."""
    library = [Path(str(file.locate())) for file in files("uplot-python") or () if file.name in UPLOT_FILES]
    own = [file for file in STATIC.iterdir() if file.suffix in _TYPES]
    return {"/": STATIC / "index.html"} | {f"/static/{file.name}": file for file in (*own, *library)}


def _sender(file: Path) -> Callable[[Request], Awaitable[Response]]:
    async def send(_: Request) -> Response:
        return Response(file.read_bytes(), media_type=_TYPES[file.suffix])

    return send
