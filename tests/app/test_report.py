"""report.html, as headless Chromium shows it."""

import json
import os
import shutil
import subprocess
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import lddmm_torch as lt
from lddmm_torch.app.report import Preview, write_page
from lddmm_torch.app.report.preview import DEFORMED, REFINED, TRUTH

METRICS = {"description": "", "warnings": [], "findings": [], "notes": []}


class Browser:
    """Drives one tab by the DevTools protocol, over pipes."""

    def __init__(self, commands, replies):
        self.commands, self.replies, self.events, self.session = commands, replies, [], {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Network", "Log"):
            self.call(f"{domain}.enable")
        self.call("Emulation.setDeviceMetricsOverride", width=1300, height=1400, deviceScaleFactor=1, mobile=False)

    def receive(self):
        text = b""
        while (byte := self.replies.read(1)) != b"\0":
            assert byte, "Chromium has ended"
            text += byte
        self.events.append(json.loads(text))
        return self.events[-1]

    def call(self, method, **params):
        self.commands.write(json.dumps({"id": 1, "method": method, "params": params, **self.session}).encode() + b"\0")
        while "id" not in (reply := self.receive()):
            pass
        assert "error" not in reply, reply
        return reply["result"]

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def open(self, path):
        self.events.clear()
        self.call("Page.navigate", url=Path(path).resolve().as_uri())
        while not self.seen("Page.loadEventFired"):
            self.receive()
        self("ready")

    def __call__(self, script):
        reply = self.call("Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True)
        assert not reply.get("exceptionDetails") and not self.seen("Runtime.exceptionThrown"), self.events
        return reply["result"].get("value")

    def press(self, selector, key):
        self(f"document.querySelector('{selector}').focus()")
        code = {"End": 35, "Home": 36, "ArrowRight": 39, "ArrowDown": 40}[key]
        for kind in ("rawKeyDown", "keyUp"):
            self.call("Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=code)

    def text(self, selector):
        return self(f"document.querySelector('{selector}').textContent")

    def gray(self, panel, down, across):
        """What is painted at that share of a panel's height and width."""
        canvas = f"document.querySelector('#{panel} .picture')"
        return self(
            f"(c => c.getContext('2d').getImageData({across} * c.width, {down} * c.height, 1, 1).data[0])({canvas})"
        )

    def read_out(self, panel, down=0.5, across=0.5):
        """The value that pointing there shows, with its deviation if it has one."""
        box = self(f"document.querySelector('#{panel} .picture').getBoundingClientRect().toJSON()")
        x, y = box["x"] + across * box["width"], box["y"] + down * box["height"]
        self.call("Input.dispatchMouseEvent", type="mouseMoved", x=x, y=y)
        value, *deviation = map(float, (self.text(f"#{panel} .legend output") or "nan").split("±"))
        return (value, *deviation) if deviation else value


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    chromium = shutil.which("chromium")
    if chromium is None or os.name != "posix":
        pytest.skip("Chromium is not installed")
    options = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--remote-debugging-pipe"]
    options += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    options += [f"--user-data-dir={tmp_path_factory.mktemp('chromium')}"]
    # Chromium takes commands on descriptor 3, and replies on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", chromium, *options]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
        watchdog = threading.Timer(600, process.kill)  # a page that never answers must not hang the suite
        watchdog.start()
        try:
            yield Browser(process.stdin, process.stdout)
        finally:
            watchdog.cancel()
            process.terminate()


def stretch(shape, pixel_size, factor):
    """The deformation that stretches the last axis about its middle."""
    ndim = len(shape)
    affine = torch.zeros(ndim, ndim + 1)
    affine[-1, ndim - 1] = np.log(factor)
    return lt.Deformation(
        lt.Grid.of_image(shape, pixel_size), torch.zeros(2, ndim, *[4] * ndim), affine, 0.25, 1, shape
    )


def test_the_sliders_show_each_slice_and_frame(browser, tmp_path):
    shape, pixel_size = (5, 8, 10), (3.0, 2.0, 2.0)
    template = torch.ones(shape)
    template[..., 0] = 0
    projector = lt.Projector(lt.ParallelBeam([0, 90], (5, 10), (3.0, 2.0)), shape, pixel_size)
    preview = Preview(template, pixel_size, "mm", images=1, frames=3)
    for frame in preview.shown:
        image = (frame + 1) / 3 * torch.linspace(0, 1, 5)[:, None, None].expand(shape)
        preview.add({DEFORMED: image}, stretch(shape, pixel_size, 1 + 0.1 * frame), frame, 0.5 * frame)
        residual = torch.tensor([1.0, -2.0])[:, None, None]
        preview.add_views(None if frame == 1 else 2 * projector(image) + residual, None, projector, 2.0)
    preview.add_curve("Misfit", [0, 0.5, 1], [3, np.nan, 1])
    write_page(tmp_path / "report.html", METRICS, [], preview, {})
    browser.open(tmp_path / "report.html")

    assert browser.gray("result", 0.5, 0.5) == pytest.approx(255 / 6, abs=2)
    browser.press("#slice", "End")
    assert browser.text("#slice-name") == "4"
    assert browser.gray("result", 0.5, 0.5) == pytest.approx(255 / 3, abs=2)
    assert browser.gray("compare", 0.5, 0.8) == pytest.approx(255 / 3, abs=2)
    browser.press("#wipe", "End")
    assert browser.gray("compare", 0.5, 0.8) == 255
    assert browser.read_out("change") == pytest.approx(-2 / 3, abs=0.01)
    assert browser.read_out("residual") == pytest.approx(1, abs=0.02)
    browser.press("#view", "End")
    assert browser.read_out("residual") == pytest.approx(-2, abs=0.02)

    browser.press("#frame", "ArrowRight")
    assert browser.text("#frame-name") == "1, time 0.5"
    assert browser.gray("result", 0.5, 0.5) == pytest.approx(2 * 255 / 3, abs=2)
    assert np.isnan(browser.read_out("residual"))
    browser.press("#frame", "End")
    assert browser("document.querySelector('#curves line').x1.baseVal.value") == 332
    assert browser.read_out("motion", across=0.95) == pytest.approx(0.2 * 9, abs=0.02)
    assert browser.read_out("strain") == pytest.approx(20, abs=0.2)
    browser.press("#strain select", "ArrowDown")
    assert browser.read_out("strain") == pytest.approx(100 * (1.2**2 - 1) / 2, abs=0.2)

    browser.press("#axis", "ArrowDown")
    assert [browser.gray("result", down, 0.5) for down in (0.1, 0.9)] == [0, 255]
    assert browser("(c => c.height / c.width)(document.querySelector('#result .picture'))") == 15 / 20
    browser("document.getElementById('flip').click()")
    assert [browser.gray("result", down, 0.5) for down in (0.1, 0.9)] == [255, 0]
    browser("document.getElementById('play').click()")
    browser(
        "new Promise(done => new MutationObserver(done).observe(byId('frame-name'), {childList: true})).then(() => 0)"
    )
    assert browser.text("#play") == "Pause"


def test_strain_within_its_error_bar_is_grey(browser, tmp_path):
    shape, found = (8, 10), stretch((8, 10), 1.0, 1.1)
    preview = Preview(torch.ones(shape), (1, 1), "mm", images=1, frames=2)
    for frame, factor in enumerate((1.11, 1.16)):
        drawn = stretch(shape, 1.0, factor)
        samples = replace(drawn, velocity=drawn.velocity[None], affine=drawn.affine[None])
        strain = lt.measure_strain(found, torch.ones(shape), samples=samples)
        preview.add({DEFORMED: torch.ones(shape)}, found, frame, frame, strain)
        preview.add_views(None, None, None, 1.0)
    write_page(tmp_path / "report.html", METRICS, [], preview, {})
    browser.open(tmp_path / "report.html")
    for deviation, is_grey in ((1, False), (6, True)):
        assert browser.read_out("strain", across=deviation / 10) == pytest.approx((10, deviation), abs=0.1)
        color = browser(
            "[...document.querySelector('#strain .picture').getContext('2d').getImageData(99, 99, 1, 1).data]"
        )
        assert (len(set(color[:3])) == 1) == is_grey
        browser.press("#frame", "End")


def test_a_run_has_a_page_that_asks_for_nothing(browser, program, simulate):
    _, target, _ = simulate(lt.ParallelBeam(np.arange(8) * 22.5, 48))
    Path("template.npy").rename("<i>a&amp;b.npy")
    ended = program(
        "'data.template=\"<i>a&amp;b.npy\"' data.sinogram=sinogram.npy data.angles=0:180:8 regularizer.weight=10"
    )
    browser.open(ended.folder / "report.html")
    assert browser.text("h1") == browser("document.title") == ended.metrics["description"]
    assert "b.npy" not in browser.text("body")
    assert browser.read_out("result", 16.5 / 32, 16.5 / 32) == pytest.approx(target[16, 16], abs=0.1)
    assert browser("['frame-control', 'slice-control'].map(id => byId(id).hidden)") == [True, True]
    requests = [event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")]
    assert requests == [(ended.folder / "report.html").as_uri()]
    assert not browser.seen("Log.entryAdded")


def test_names_stay_text(browser, tmp_path):
    name = "</script><b>Müller</b> <!-- $title {} \"' &lt;"
    preview = Preview(torch.eye(4), (1, 1), name, images=1)
    preview.add({DEFORMED: torch.eye(4)}, stretch((4, 4), 1.0, 1.0))
    preview.add_views(None, None, None, 1.0)
    preview.add_curve(name, [0], [1])
    metrics = {"description": name, "warnings": [name], "findings": [{"text": name}], "notes": [name, "\udcff"]}
    write_page(tmp_path / "report.html", metrics, [name], preview, {"Structures": [{name: name}]})
    browser.open(tmp_path / "report.html")
    for place in ("h1", "header p", "#warnings li", "#findings li", "#notes li", "th", "td", "#curves figcaption"):
        assert browser.text(place) == name
    assert name in browser.text("#motion option")
    assert browser("document.querySelectorAll('b').length") == 0


@pytest.mark.parametrize(("shape", "frames", "detector"), [((200, 200), 400, 900), ((60, 64, 64), 40, (60, 200))])
def test_pure_noise_and_endless_text_stay_under_20_mb(tmp_path, shape, frames, detector):
    projector = lt.Projector(lt.ParallelBeam(np.arange(4) * 45, detector), shape)
    preview = Preview(torch.rand(shape), projector.pixel_size, "mm", images=3, frames=frames)
    deformation = stretch(shape, 1.0, 1.1)
    for frame in preview.shown:
        preview.add({name: torch.rand(shape) for name in (REFINED, DEFORMED, TRUTH)}, deformation, frame, frame)
        preview.add_views(1e3 * torch.rand(projector.sinogram_shape), None, projector, 1.0)
    texts = ["<" * 5000] * 200
    metrics = METRICS | {"description": texts[0], "warnings": texts, "notes": texts}
    write_page(tmp_path / "report.html", metrics, [], preview, {"Points": [{"name": text} for text in texts]})
    assert 8e6 < (tmp_path / "report.html").stat().st_size < 20e6
    assert (preview.shown[0], preview.shown[-1]) == (0, frames - 1)
    assert f"of the {frames} frames" in " ".join(preview.notes)
