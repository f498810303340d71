"""The check of a network's broker, and of the API that should answer through it."""

import asyncio

from observatory.config.file import Config
from observatory.doctor.finding import Finding
from observatory.network.broker import LinkDown
from observatory.network.messages import Report, site_topic
from observatory.network.mqtt import MqttBroker
from skymodel.errors import InputError

# A running API answers a report at once, so this need only cover a slow link.
_RECEIPT_TIMEOUT_S = 5.0


async def check_network(config: Config) -> Finding:
    """Log in to the broker. For a site, also send an empty report and wait for the API's receipt."""
    network = config.network
    try:
        async with MqttBroker(network).connect(f"doctor-{network.name or network.role}") as connection:
            if network.role != "site":
                return Finding("network", "ok", f"the broker at {network.broker} lets this user in")
            await connection.subscribe([site_topic(str(network.name), "receipt")])
            await connection.publish(site_topic(str(network.name), "report"), Report().payload)
            async with asyncio.timeout(_RECEIPT_TIMEOUT_S):
                await connection.receive()
            return Finding("network", "ok", f"the network's API answers through {network.broker}")
    except TimeoutError:
        fix = f"start it, and check that the broker's access rules name this site as {network.name}"
        return Finding("network", "warning", "the broker lets this site in, but the API does not answer", fix)
    except (LinkDown, InputError) as error:
        cause, _, fix = str(error).partition("; ")
        return Finding("network", "fault", cause, fix or "check network.broker, and that the broker is running")
