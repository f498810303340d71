"""HTTP to a device's server, with a bound on each answer and with failures as `DeviceError`."""

from typing import Any

import httpx

from drivers.errors import DeviceError, DeviceTimeout, DeviceUnreachable

MAX_ANSWER_BYTES = 4 * 2**20  # far more than any answer but an image; it guards against a server that never stops


def new_client() -> httpx.AsyncClient:
    """Make a client for plain HTTP on the owner's own network: no proxy applies, and no certificates need loading."""
    return httpx.AsyncClient(trust_env=False, verify=False, timeout=None)


async def fetch(
    client: httpx.AsyncClient, name: str, method: str, url: str, max_bytes: int = MAX_ANSWER_BYTES, **request: Any
) -> httpx.Response:
    """Make one request, for as long as it takes, and return the whole answer whatever its status.

    Args:
        client: Makes the request.
        name: How error messages refer to the device.
        method, url, request: As `httpx.AsyncClient.stream` takes them.
        max_bytes: The largest answer to take. It is counted as it is unpacked, since a server may compress it.
    """
    too_large = f"{name} sends more than the limit of {max_bytes >> 20} MiB; check the port and its server"
    parts = []
    size_bytes = 0
    try:
        async with client.stream(method, url, **request) as response:
            declared_bytes = response.headers.get("content-length", "")
            if declared_bytes.isdecimal() and int(declared_bytes) > max_bytes:
                raise DeviceError(too_large)
            async for part in response.aiter_bytes():
                parts.append(part)
                size_bytes += len(part)
                if size_bytes > max_bytes:
                    raise DeviceError(too_large)
    except httpx.TimeoutException:
        raise DeviceTimeout(f"{name} does not answer in time") from None
    except httpx.HTTPError as error:
        cause = str(error) or type(error).__name__
        raise DeviceUnreachable(f"{name} cannot be reached ({cause}); check that its server runs") from None
    headers = {"content-type": response.headers.get("content-type", "")}
    return httpx.Response(response.status_code, headers=headers, content=b"".join(parts))
