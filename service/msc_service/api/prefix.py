"""Serve under MSC_ROOT_PATH, whether the proxy passes that prefix on or takes it off."""

from starlette.datastructures import MutableHeaders
from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send


class UnderPrefix:
    """ASGI middleware. Routes know nothing of the prefix, also in the `Location` that they give."""

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app = app
        self._prefix = prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"] == self._prefix:
            # The page's addresses are relative, and lead into the prefix only after a slash.
            await RedirectResponse(f"{self._prefix}/")(scope, receive, send)
            return

        async def send_prefixed(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                if headers.get("location", "").startswith("/"):
                    headers["Location"] = self._prefix + headers["location"]
            await send(message)

        scope["root_path"] = self._prefix
        if not scope["path"].startswith(f"{self._prefix}/"):
            scope["path"] = self._prefix + scope["path"]
        await self._app(scope, receive, send_prefixed)
