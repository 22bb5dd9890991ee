import queue
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import httpx
import pytest

from coatwave.setup.assembly import set_up
from tests.coatwave.hardware.conftest import lab  # noqa: F401
from tests.simulators.producer.fixtures import cti  # noqa: F401

PATIENCE = 180  # s; the first test may have to compile


def wait_for(find):
    deadline = time.monotonic() + PATIENCE
    while not (found := find()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


class Site:
    """A running set-up, and a client that stands for its page."""

    def __init__(self, address, ended):
        self.address, self.ended = address, ended
        self.http = httpx.Client(base_url=address, trust_env=False, timeout=PATIENCE)

    def state(self, page="mine"):
        return self.http.get("/api/state", params={"page": page}).json()

    def post(self, action, **fields):
        return self.http.post(f"/api/{action}", json=fields)

    def do(self, action, **fields):
        answer = self.post(action, **fields)
        assert answer.status_code == 200, answer.text

    def until(self, holds, page="mine"):
        return wait_for(lambda: holds(state := self.state(page)) and state)

    def work(self, action, **fields):
        self.do(action, page="mine", **fields)
        return self.until(lambda state: not state["job"])

    def save(self):
        return self.post("save", fingerprint=self.state()["fingerprint"])


@pytest.fixture(scope="module")
def browser(missing_tool):
    sync_api = pytest.importorskip("playwright.sync_api")
    path = shutil.which("chromium") or shutil.which("chromium-browser") or missing_tool("chromium")
    sync_api.expect.set_options(timeout=1000 * PATIENCE)
    with sync_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)
    sync_api.expect.set_options(timeout=None)


@pytest.fixture
def page(browser):
    opened, errors = browser.new_page(), []
    opened.set_default_timeout(1000 * PATIENCE)
    opened.on("pageerror", lambda error: errors.append(error))
    yield opened
    opened.close()
    assert errors == []


@pytest.fixture
def start(lab):  # noqa: F811  (so that it ends before the instruments do)
    with ExitStack() as exits:

        def started(recipe, rig=None, **options):
            pool, ready = exits.enter_context(ThreadPoolExecutor(1)), queue.SimpleQueue()
            ended = pool.submit(set_up, recipe, rig, on_ready=ready.put, **options)
            wait_for(lambda: not ready.empty() or (ended.done() and ended.result()))
            site = Site(ready.get(), ended)

            @exits.callback
            def finish():
                with suppress(httpx.TransportError):
                    site.post("finish")
                site.http.close()
                ended.result(PATIENCE)

            return site

        yield started
