import json
import os
import select
import shutil
import signal
import subprocess

import pytest

FLAGS = (
    *(
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
    ),
    *("--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"),
    *("--window-size=1360,900", "--remote-debugging-pipe"),
)


class Browser:
    """Headless Chromium, driven over the DevTools pipe.

    `problems` and `requests` are those of the open page.
    """

    def __init__(self, program, profile):
        flags = [*FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
        self._process = subprocess.Popen(
            ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", program, *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )
        self._unread, self._sent, self._session = b"", 0, {}
        self.problems, self.requests = [], []

    def attach(self):
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def open(self, path, fragment=""):
        for url in ("about:blank", path.as_uri() + fragment):
            self.problems, self.requests, self._loaded = [], [], False
            self.call("Page.navigate", url=url)
            while not self._loaded:
                self._receive()

    def run(self, script):
        """The value of a JavaScript expression, awaited if it is a promise."""
        reply = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def texts(self, selector):
        return self.run(
            f"[...document.querySelectorAll({json.dumps(selector)})].map((one) => "
            "one.textContent.trim())"
        )

    def click(self, selector):
        """With the mouse, in the middle of the element."""
        x, y = self.run(
            f"{{ const one = document.querySelector({json.dumps(selector)});"
            f" one.scrollIntoView({{block: 'nearest'}});"
            "const box = one.getBoundingClientRect(); "
            "[box.x + box.width / 2, box.y + box.height / 2] }"
        )
        for kind, buttons in (("mousePressed", 1), ("mouseReleased", 0)):
            self.call(
                "Input.dispatchMouseEvent",
                type=kind,
                x=x,
                y=y,
                button="left",
                buttons=buttons,
                clickCount=1,
            )

    def choose(self, element_id, value):
        self.run(
            f"{{ const one = document.getElementById({json.dumps(element_id)});"
            f" one.value = {json.dumps(value)};"
            "for (const kind of ['input', 'change']) one.dispatchEvent(new Event(kind)) }"
        )

    def call(self, method, **params):
        self._sent += 1
        request = {"id": self._sent, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        while (message := self._receive()).get("id") != self._sent:
            pass
        assert "error" not in message, message
        return message["result"]

    def close(self):
        os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], 120)[0], "Chromium does not answer"
            chunk = self._process.stdout.read(1 << 16)
            assert chunk, "Chromium has ended"
            self._unread += chunk
        text, self._unread = self._unread.split(b"\0", 1)
        message = json.loads(text)
        method, params = message.get("method"), message.get("params")
        if method == "Page.loadEventFired":
            self._loaded = True
        elif method == "Network.requestWillBeSent" and not params["request"]["url"].startswith(
            "data:"
        ):
            self.requests.append(params["request"]["url"])
        elif method in (
            "Runtime.exceptionThrown",
            "Log.entryAdded",
            "Page.javascriptDialogOpening",
        ):
            self.problems.append(params)
        return message


@pytest.fixture(scope="session")
def _chromium(tmp_path_factory):
    program = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if program is None:
        pytest.skip("no chromium on PATH")
    started = Browser(program, tmp_path_factory.mktemp("profile"))
    try:
        started.attach()
        yield started
    finally:
        started.close()


@pytest.fixture
def browser(_chromium):
    """The test fails if the last page that it opened raised, logged, or fetched anything but
    itself.
    """
    yield _chromium
    _chromium.run("0")
    assert _chromium.problems == []
    assert len(_chromium.requests) == 1


@pytest.fixture
def f0(monkeypatch, capsys):
    """Run the `f0` command in this process; returns its exit status, standard output and standard
    error.
    """
    from f0_cli import main

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["f0", *map(str, arguments)])
        monkeypatch.delenv("F0_DEBUG", raising=False)
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run
