"""The live page's own process. It serves on loopback, Bokeh's scripts included, at the lowest priority."""

import asyncio
import json
import os
from html import escape
from typing import Any

import msgspec
import numpy as np
import zmq
from bokeh.application import Application
from bokeh.application.handlers.function import FunctionHandler
from bokeh.document import Document
from bokeh.layouts import column, gridplot
from bokeh.models import ColumnDataSource, LinearColorMapper
from bokeh.models.widgets import Div
from bokeh.palettes import Category10_10, Viridis256
from bokeh.plotting import figure
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.server.util import bind_sockets
from bokeh.settings import settings
from bokeh.transform import transform
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop

from drivers.support.sockets import open_socket
from testbed.stream import child


class Page:
    def __init__(self, document: Document, title: str, newest: dict[str, Any]) -> None:
        self._title, self._newest, self._shown = title, newest, -1
        self._status = Div(text="Waiting for the first frame.", css_classes=["status"], sizing_mode="stretch_width")
        columns = {
            "sectors": "left right color",
            "beams": "xs ys color",
            "profile": "image x y dw dh",
            "curves": "symbol predicted measured nis",
            "levels": "chain level color",
            "points": "i q",
            "paths": "time azimuth power",
            "aimed": "time azimuth",
            "truth": "time azimuth",
        }
        self._data = {
            name: ColumnDataSource({key: [] for key in keys.split()}, name=name) for name, keys in columns.items()
        }
        self._beams = _plot("Present beams over the sectors", "", "gain (dB)", y_range=(-50, 2))
        self._beams.quad(
            left="left", right="right", bottom=-60, top=5, color="color", alpha=0.2, source=self._data["sectors"]
        )
        self._beams.multi_line("xs", "ys", color="color", source=self._data["beams"])
        self._profile, self._colours = (
            _plot("Estimated power by angle and delay", "", "tap"),
            LinearColorMapper(palette="Viridis256"),
        )
        self._profile.image("image", "x", "y", "dw", "dh", color_mapper=self._colours, source=self._data["profile"])
        self._profile.yaxis.ticker = list(range(64))
        error, nis = (
            _plot("Channel error", "symbol", "dB"),
            _plot("NIS: 1 when the model fits", "symbol", "", y_range=(0, 2)),
        )
        for name, colour in (("measured", Category10_10[1]), ("predicted", Category10_10[0])):
            error.line("symbol", name, color=colour, legend_label=name, line_width=2, source=self._data["curves"])
        nis.line("symbol", "nis", line_width=2, source=self._data["curves"])
        levels = _plot("Chain levels: red while clipping", "chain", "dB")
        levels.vbar("chain", 0.7, "level", color="color", source=self._data["levels"])
        points = _plot("Constellation, where there is [data]", "I", "Q", x_range=(-2.4, 2.4), y_range=(-1.6, 1.6))
        points.scatter("i", "q", size=3, alpha=0.5, source=self._data["points"])
        self._directions = _plot("Where the user is", "", "azimuth (degrees)", visible=False)
        self._timed = [error, nis, self._directions]
        by_power = transform("power", LinearColorMapper(palette=Viridis256[::-1]))
        for name, label, style in (
            ("aimed", "beams", {"marker": "cross", "size": 4, "color": "silver"}),
            ("paths", "paths found, darker when stronger", {"size": 6, "color": by_power}),
            ("truth", "true strongest path", {"size": 2, "color": Category10_10[1]}),
        ):
            self._directions.scatter("time", "azimuth", legend_label=label, source=self._data[name], **style)
        self._directions.add_layout(self._directions.legend[0], "right")
        grid = gridplot(
            [[self._beams, error, levels], [self._profile, nis, points]],
            sizing_mode="stretch_width",
            toolbar_location=None,
        )
        document.title = "beamspace-testbed"
        document.add_root(column(self._status, self._directions, grid, sizing_mode="stretch_width"))
        document.add_periodic_callback(self._update, 1000)

    def _update(self) -> None:
        now = self._newest
        if now.get("symbols", -1) == self._shown:
            return
        if self._shown < 0:
            left, right, tracked = zip(*now["sectors"], strict=True) if now["sectors"] else ((), (), ())
            self._data["sectors"].data = {
                "left": left,
                "right": right,
                "color": ["green" if each else "red" for each in tracked],
            }
            self._beams.xaxis.axis_label = self._profile.xaxis.axis_label = now["axis_label"]
            for plot in self._timed:
                plot.xaxis.axis_label = now["time_label"]
        self._directions.visible = bool(now["directions"])
        for name, points in (now["directions"] or {}).items():
            self._data[name].data = points
        self._shown, axis, profile = now["symbols"], np.array(now["axis"]), np.array(now["profile"])
        patterns = list(np.array(now["patterns"], np.float32))
        self._data["beams"].data = {
            "xs": [axis] * len(patterns),
            "ys": patterns,
            "color": (Category10_10 * 2)[: len(patterns)],
        }
        image = np.clip(profile - profile.max(), -30, 0)
        self._data["profile"].data = {
            "image": [image],
            "x": [axis[0]],
            "y": [-0.5],
            "dw": [np.ptp(axis)],
            "dh": [len(profile)],
        }
        self._data["curves"].data = {key: np.array(now[key]) for key in ("symbol", "predicted", "measured", "nis")}
        count = len(now["levels"])
        self._data["levels"].data = {
            "chain": list(range(count)),
            "level": now["levels"],
            "color": ["red" if now["clipping"] else Category10_10[0]] * count,
        }
        self._data["points"].data = {"i": now["i"], "q": now["q"]}
        frames = ", ".join(f"{now[kind]:,} {kind}" for kind in ("received", "lost", "malformed", "clipped"))
        counts = f"{now['symbols']:,} of {now['total']:,} symbols · frames: {frames}"
        warnings = "".join(f"<br>⚠ {escape(each)}" for each in now["warnings"])
        self._status.text = f"<h2>{escape(self._title)}: {escape(now['name'])}</h2>{counts}{warnings}"
        self._status.disable_math = True


def _plot(title: str, x_label: str, y_label: str, **ranges: Any) -> Any:
    return figure(
        title=title,
        x_axis_label=x_label,
        y_axis_label=y_label,
        height=320,
        tools="",
        sizing_mode="stretch_width",
        **ranges,
    )


async def _serve(feed: str, title: str) -> None:
    socket = open_socket(zmq.SUB)
    socket.conflate, socket.linger = True, 0
    socket.subscribe(b"")
    socket.connect(feed)
    newest: dict[str, Any] = {}
    settings.resources.set_value("server")

    def build(document: Document) -> None:
        Page(document, title, newest)

    # The port is needed first, since only pages from it may open the websocket.
    sockets, port = bind_sockets("127.0.0.1", 0)
    origins = [f"127.0.0.1:{port}", f"localhost:{port}"]
    application = BokehTornado({"/": Application(FunctionHandler(build))}, extra_websocket_origins=origins)
    listener = HTTPServer(application)
    listener.add_sockets(sockets)
    server = BaseServer(IOLoop.current(), application, listener)
    server.start()
    stop = child.announce(f"http://127.0.0.1:{port}/")
    if hasattr(os, "nice"):
        os.nice(19)
    while not stop.is_set():
        if socket.poll(0):
            newest.update(msgspec.msgpack.decode(socket.recv()))
        await asyncio.sleep(0.1)


if __name__ == "__main__":
    asyncio.run(_serve(**json.loads(child.greeting())))
