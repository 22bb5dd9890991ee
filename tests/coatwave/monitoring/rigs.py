"""Small benches, a monitor in a thread, and a board that is fed by hand."""

import shutil
import sqlite3
import threading
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import httpx
import numpy as np

from coatwave.config.recipe import Recipe
from coatwave.measuring import dry_runs, referencing
from coatwave.monitoring import monitor
from coatwave.monitoring.alarms import Alarms
from coatwave.monitoring.board import Board
from coatwave.monitoring.cycle import Maps, Outcome
from coatwave.monitoring.history import History, ToKeep
from coatwave.monitoring.interfaces import web
from coatwave.monitoring.jobs import Jobs
from coatwave.monitoring.records import findings, timestamp
from coatwave.monitoring.tasks import Pace
from coatwave.run import LayerMap, Reading, Share, Verdict
from coatwave.web.server import listen
from inversion import Flag
from tests.coatwave.recipes import NO_EFFECTS

ODD_NAME = '=<img src=x onerror="document.title=1">/a:b'
ONE = 'frequencies = ["4.7 Hz"]\nperiods = 12'  # a window of 2.55 s
SEVERAL = 'frequencies = ["2.3 Hz", "4.7 Hz", "9.1 Hz"]\nperiods = [4, 8, 16]'
# A part that is right on average, and has a thin and a thick area.
UNEVEN = {
    "std": 5e-7,
    "systematic_std": 4e-7,
    "budget": (Share("calibration", 4e-7), Share("noise", 3e-7)),
    "lowest": 41e-6,
    "highest": 79e-6,
    "share_outside": 0.25,
    "reason": "spots are too thin",
    "judged": Verdict.FAIL,
}
TRIGGERED = '[monitor]\nmode = "triggered"'


def recipe_text(sweep=ONE, more="", bench="cooled"):
    return f"""
[[layer]]
name = "paint"
thickness = "60 um"
bounds = ["30 um", "120 um"]
diffusivity = "0.12 mm^2/s"
effusivity = 600
[substrate]
name = "steel"
effusivity = 13000
thickness = "20 mm"
{NO_EFFECTS}
[[tolerance]]
min = "54 um"
max = "66 um"
[dry_run]
size = [32, 24]
part = "even"
bench = "{bench}"
[sweep]
{sweep}
{more}
"""


@cache
def recipe(sweep=ONE, more="", bench="cooled"):
    return Recipe.from_text(recipe_text(sweep, more, bench), "line.toml")


def wait_for(find, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := find()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return found


def client_for(address):
    return httpx.Client(base_url=address, timeout=30, trust_env=False, verify=False)


def values(results):
    return [result["readings"][0]["thickness_um"] for result in results]


def disturbed(result):
    return result["readings"][0]["flags"] == ["disturbed"]


class Stage:
    """An unpaced bench with its reference taken, and 60 µm of paint in place."""

    def __init__(self, folder, made=None, *, source=None, timing=None):
        self.recipe = made or recipe()
        self.rehearsal = stage = dry_runs.rehearsal(self.recipe)
        self.bench, self.history, self.results = stage.bench, folder / "history.sqlite", []
        tables = stage.rig.tables
        changes = {
            "source": tables.source.model_copy(update=source),
            "timing": tables.timing.model_copy(update=timing),
        }
        self.rig = replace(stage.rig, tables=tables.model_copy(update=changes), laser_armed=True)
        stage.place_reference()
        self.reference = referencing.reference(self.recipe, self.rig)
        self.place(60)

    def place(self, micrometres, warm=False):
        self.bench.place(dry_runs.sample(self.rehearsal.truth, [micrometres * 1e-6]), warm=warm)

    def each_frame(self, change):
        """`change` gets the seconds from now and the image, and returns the image to deliver."""
        expose, start = self.bench.expose, self.bench.now
        self.bench.expose = lambda when: change(when - start, expose(when))

    def at(self, seconds, action):
        waiting = [action]

        def once(now, image):
            if now >= seconds and waiting:
                waiting.pop()()
            return image

        self.each_frame(once)

    def _monitor(self, until, on_result, on_ready=None, **settings):
        start = self.bench.now

        def note(result):
            self.results.append(result | {"at": self.bench.now - start})
            on_result(result)

        settings = {"reference": self.reference, "history": self.history, "port": 0} | settings
        monitor(self.recipe, self.rig, on_ready=on_ready, on_result=note, until=until, **settings)

    def play(self, seconds):
        """The results of that much of the bench's time."""
        until = threading.Event()
        self.at(seconds, until.set)
        watchdog = threading.Timer(60, until.set)  # a fault stops the bench's clock
        watchdog.start()
        try:
            self._monitor(until, lambda result: None)
        finally:
            watchdog.cancel()
        return self.results

    @contextmanager
    def running(self, on_result=lambda result: None, **settings):
        """Gives an HTTP client. What the monitor raised is in `self.errors` afterwards."""
        until, addresses, self.errors = threading.Event(), [], []
        self.addresses = addresses

        def run():
            try:
                self._monitor(until, on_result, addresses.extend, **settings)
            except Exception as error:
                self.errors.append(error)

        thread = threading.Thread(target=run)
        thread.start()
        try:
            wait_for(lambda: addresses or self.errors)
            assert not self.errors
            with client_for(addresses[0]) as client:
                yield client
        finally:
            until.set()
            thread.join()


def in_state(client, state):
    def find():
        latest = client.get("/api/latest").json()
        return latest if latest["state"] == state else None

    return wait_for(find)


def outcome(micrometres=60.0, *, flags=0, region="all", age=0.0, failing=None, **more):
    """Its map rises by 1 µm a column, and its first pixel is saturated."""
    limits = {"lower": 54e-6, "upper": 66e-6}
    reading = Reading(region, "paint", micrometres * 1e-6, 2e-7, 0.0, Flag(flags), 1, **limits)
    reading = replace(reading, **more)
    wedge = np.tile(micrometres + np.arange(32.0), (24, 1))
    pixel_flags = np.zeros((24, 32), np.uint16)
    pixel_flags[0, 0] = Flag.SATURATED
    layer = LayerMap("paint", wedge * 1e-6, np.full((24, 32), 5e-7), pixel_flags, failing=failing)
    maps = Maps([layer], {4.7: np.radians(wedge - 50)}, {4.7: wedge}, wedge + 29000)
    window = SimpleNamespace(ended=time.monotonic() - age, seconds=2.5, lost_frames=0)
    return Outcome([reading], [window], [], maps)


def store(history, micrometres=60.0, *, age=0.0, flags=0, region="all", **keys):
    """Stores a result as a part of its own, and gives its record."""
    sequence, found = history.next_sequence(), outcome(micrometres, flags=flags, region=region)
    heading = {"sequence": sequence, "first_sequence": sequence, "job": "line", "aborted": None}
    heading |= {"time": timestamp(time.time() - age), "part_id": None, "simulated": True}
    heading |= {"batch": None, "operator": None, "rig_drifted": False}
    record = heading | findings(found, Alarms().add(found.readings)) | keys
    history.add(record, ToKeep(found.maps))
    history.catch_up(30)
    return record


def history_at(path, **keeping):
    return History(path, recipe().tables.monitor.model_copy(update=keeping))


def left_by_a_kill(history, copy):
    """Copies the files as they are at this moment, and gives the copy's path."""
    with history._changed:  # the journal cannot be cleared between the two copies
        shutil.copy(f"{history.path}-pending", f"{copy}-pending")
        with closing(sqlite3.connect(history.path)) as old, closing(sqlite3.connect(copy)) as new:
            old.backup(new)
    return copy


@contextmanager
def disk_trouble(history, kind):
    """Another program has "locked" the file, or the disk is "full" for the rest of the test."""
    with closing(sqlite3.connect(history.path, timeout=30)) as other:
        if kind == "locked":
            other.execute("BEGIN IMMEDIATE")
        elif kind == "full":
            history.catch_up(30)
            full = "SELECT RAISE(ABORT, 'database or disk is full')"
            trigger = f"CREATE TEMP TRIGGER full BEFORE UPDATE ON numbering BEGIN {full}; END"
            history._file.execute(trigger)
        yield


class Fed:
    """A board whose measuring thread is the test. Its one region has an odd name."""

    def __init__(self, history, more="", jobs=None):
        region = f"[[region]]\nname = '{ODD_NAME}'\nrectangle = [4, 4, 16, 12]\n{more}"
        offered = Jobs(recipe(more=region), None, jobs, dry_run=True)
        self.board, self.history = Board(offered, history, simulated=True, laser=False), history
        self.connect()

    def connect(self, idle=600, part=600):
        self.board.connected(self.board.job, (24, 32), Pace(idle, part, 600))
        self.board.next_task(0)

    def publish(self, micrometres=60.0, *, stale=False, **more):
        found = outcome(micrometres, region=ODD_NAME, age=601 if stale else 0, **more)
        self.board.publish(self.board.next_task(0), found)

    def measure(self, part_id, micrometres, **more):
        self.board.trigger(part_id)
        self.publish(micrometres, **more)

    def check(self, drifted):
        self.board.check({"known_um": "60"})
        task = self.board.next_task(0)
        self.board.publish_check(task, task.standard.judged(outcome(60 + 5 * drifted).readings * 5))


@contextmanager
def fed_site(folder, host="127.0.0.1", token=None, **settings):
    """It listens on loopback, whatever `host` it is told that it serves."""
    with history_at(folder / "history.sqlite") as history, listen("127.0.0.1", 0) as socket:
        fed = Fed(history, **settings)
        fed.port = socket.getsockname()[1]
        fed.address = f"http://127.0.0.1:{fed.port}"
        with web.serving(fed.board, socket, host, token), client_for(fed.address) as fed.client:
            yield fed
