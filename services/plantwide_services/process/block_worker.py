"""The worker behind the estimator, target, regulator and nmpc services. Each runs the blocks of its own name."""

from plantwide.application import Application
from plantwide.control.blocks import Blocks
from plantwide.coordination import decode, encode
from plantwide_services.bus.catalog import Catalog
from plantwide_services.process.apart import run_apart
from plantwide_services.process.service import Service
from plantwide_services.process.worker import GRACE_S, run_worker


async def run_blocks(service: Service) -> None:
    def build(app: Application) -> Blocks:
        blocks = Blocks(app)
        blocks.warm(service.bus.service)
        return blocks

    async def step(digest: str, call: bytes) -> bytes:
        return encode((await catalog.get(digest)).run(decode(call)))

    async def step_apart(left_s: float, digest: str, call: bytes) -> bytes:
        blocks = await catalog.get(digest)
        return await run_apart(lambda: encode(blocks.run(decode(call))), left_s, left_s + GRACE_S)

    catalog = Catalog(service.live, build)
    await run_worker(service, catalog, {"step": step}, aside={"step_apart": step_apart})
