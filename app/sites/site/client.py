"""A site's HTTP client, with the two calls that it makes: the check-in and the push."""

import asyncio
from collections.abc import Callable
from functools import partial

import httpx
import orjson
from pydantic import BaseModel, SecretStr

from app.errors import StartupError
from app.ledger import heap
from app.settings import Settings
from app.sites.messages import PROTOCOL, Attachment, CheckIn, HostState, Push
from app.tokens import check_secret
from sketchcore import InputError
from sketchcore.client.connection import tls_context, way_to
from sketchcore.core.format import MEDIA_TYPE
from sketchcore.windows.pages import Listed, Outline, Pages, digest_of

_TOKEN_ADVICE = "; start this site with --upstream-token, and a push token of its host"
_PAGE_BYTES = 2**23  # of buckets in memory, which encode to far less


class _Reply(BaseModel):
    outline: Outline | None = None


class HostError(Exception):
    """The host could not be reached, or it refused."""

    def __init__(self, message: str, code: str | None = None, is_outage: bool = False) -> None:
        super().__init__(message)
        self.code = code  # None if there was no answer from a sketchd
        self.is_outage = is_outage  # nothing answered, or only a proxy did


class _BodyRefusedError(HostError):
    """The body was too large for the host, or for a proxy before it."""


class OldHostError(HostError):
    """The host runs an earlier release, so nothing is pushed to it."""


class UnreachableError(HostError):
    """No connection was made, so the failure is not about what was to be sent."""


def _secret_of(token: SecretStr) -> str:
    # httpx would quote an unusable header in its error, and so in the log.
    return check_secret(token.get_secret_value().strip(), "--upstream-token")


class HostClient:
    def __init__(self, settings: Settings) -> None:
        assert settings.upstream
        self._site = settings.site_id
        self._page_bytes = min(_PAGE_BYTES, settings.max_sketch_bytes // 2)
        self._making_a_page = asyncio.Lock()  # which decodes a bucket, and that may be large
        token = settings.upstream_token
        try:
            url = httpx.URL(settings.upstream)
            tls = tls_context(settings.upstream_ca or True, url)
        except (InputError, httpx.InvalidURL) as error:
            raise StartupError(f"--upstream or --upstream-ca is not usable: {error}") from None
        try:
            way = way_to(url)
        except InputError as error:
            raise StartupError(str(error)) from None
        self._http = httpx.AsyncClient(
            base_url=url,
            headers={"Authorization": f"Bearer {_secret_of(token)}"} if token else {},
            verify=tls,
            timeout=httpx.Timeout(30, connect=5),
            proxy=way.proxy,
            trust_env=False,
        )
        self.url = str(self._http.base_url.copy_with(username=None, password=None)).rstrip("/")
        self._where = way.describe(self.url)

    async def check_in(self, call: CheckIn) -> HostState:
        request = self._http.build_request(
            "POST", f"/v1/sites/{self._site}/check-in", json=call.model_dump()
        )
        response = await self._send(request)
        try:
            reply = orjson.loads(response.content)
            if "lineage" in reply and reply.get("protocol", 0) < PROTOCOL:
                raise OldHostError(
                    f"{self._where} runs an older release than this site, so the counts wait "
                    "here; upgrade the host"
                )
            return HostState.model_validate(reply)
        except (ValueError, TypeError, AttributeError):
            raise HostError(f"{self._where} does not answer as a sketchd host") from None

    async def push(
        self,
        name: str,
        push: Push,
        body: bytes | Pages,
        attachment: Attachment | None,
        delta: Pages | None = None,
    ) -> int:
        """Returns how many bytes were sent."""
        sent = 0
        if attachment and delta:
            of_delta = Attachment(since=attachment.since, is_delta_page=True)
            sent = await self._push_pages(name, push, delta, of_delta)
            attachment.delta_digest = digest_of(delta.outline)
        if isinstance(body, Pages):
            return sent + await self._push_pages(name, push, body, attachment or Attachment())
        return sent + (await self._push(name, push, body, attachment))[0]

    async def _push_pages(self, name: str, push: Push, pages: Pages, attachment: Attachment) -> int:
        """Send a window's buckets until the host has them all."""
        attachment = attachment.model_copy(update={"outline_digest": digest_of(pages.outline)})
        has_most = push.previous and not attachment.is_delta_page
        first = pages.first_page if has_most else partial(pages.page_for, {})
        data, attachment.buckets = await self._page(first)
        sent, lacking = 0, None
        while True:
            size, outline = await self._push(name, push, data, attachment)
            sent += size
            if outline is None:
                return sent
            before, lacking = lacking, len(pages.outline.items() ^ outline.items())
            if before is not None and lacking >= before:
                raise HostError("the host did not keep the buckets that it was sent")
            data, attachment.buckets = await self._page(partial(pages.page_for, outline))

    async def _page(self, make: Callable[[int], tuple[bytes, Listed]]) -> tuple[bytes, Listed]:
        async with self._making_a_page:
            data, listed = await asyncio.to_thread(make, self._page_bytes)
            await asyncio.to_thread(heap.release_free_pages, 2 * len(data))
            return data, listed

    async def _push(
        self, name: str, push: Push, data: bytes, attachment: Attachment | None
    ) -> tuple[int, Outline | None]:
        """Returns how many bytes were sent, and the host's outline if it lacks some buckets."""
        try:
            return await self._put(name, push, data, attachment)
        except _BodyRefusedError:
            if not (attachment and attachment.delta):
                raise
        # Without the delta a later reset may bring old counts back, but the new ones get through.
        attachment.delta = b""
        return await self._put(name, push, data, attachment)

    async def _put(
        self, name: str, push: Push, data: bytes, attachment: Attachment | None
    ) -> tuple[int, Outline | None]:
        if attachment:
            attached = attachment.to_bytes()
            push, data = push._replace(attached=len(attached)), data + attached
        parameters = {k: v for k, v in push._asdict().items() if v is not None and k != "site"}
        request = self._http.build_request(
            "PUT",
            f"/v1/sketches/{name}/sites/{push.site}",
            params=parameters,
            content=data,
            headers={"Content-Type": MEDIA_TYPE},
        )
        response = await self._send(request)
        try:
            return len(data), _Reply.model_validate_json(response.content).outline
        except ValueError:
            raise HostError(f"{self._where} does not answer as a sketchd host") from None

    async def close(self) -> None:
        await self._http.aclose()

    async def _send(self, request: httpx.Request) -> httpx.Response:
        try:
            response = await self._http.send(request)
        except httpx.HTTPError as error:
            reason = str(error) or type(error).__name__
            if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout | httpx.ProxyError):
                raise UnreachableError(f"cannot reach {self._where}: {reason}") from None
            raise HostError(f"cannot reach {self._where}: {reason}", is_outage=True) from None
        # httpx leaves a cycle here, which would keep each pushed body until the collector ran.
        response.stream = httpx.ByteStream(response.content)
        if response.is_success:
            return response
        refusal = _BodyRefusedError if response.status_code == 413 else HostError
        advice = _TOKEN_ADVICE if response.status_code == 401 else ""
        try:
            problem = response.json()
            detail, code = problem["detail"], problem["code"]
        except (ValueError, KeyError, TypeError):
            message = f"{self._where} answered with status {response.status_code}"
            if response.status_code == 413:
                message += (
                    f": {len(request.content):,} bytes are too large for a proxy before the host; "
                    "raise its limit on bodies (client_max_body_size in nginx)"
                )
            raise refusal(message + advice, is_outage=response.is_server_error) from None
        raise refusal(f"the host refused: {detail}{advice}", code)
