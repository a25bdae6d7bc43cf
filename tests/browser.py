"""The workbench in headless Chromium, as a user works it."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

import pytest
from cases import need

SECONDS = 60


@contextmanager
def chromium(downloads):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (browser and shutil.which("chromedriver")):
        pytest.skip("no browser was found; install chromium and chromium-driver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = browser
    for flag in (
        "headless=new",
        "disable-dev-shm-usage",
        "window-size=1400,1000",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
        "no-first-run",
    ):
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # Chromium does not start as root otherwise
        options.add_argument("--no-sandbox")
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as driver:
        yield driver


@contextmanager
def workbench(downloads):
    need("dash", "app")
    command = [sys.executable, "-m", "p2pgrid", "app", "--port", "0"]
    with (
        chromium(downloads) as driver,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server,
    ):
        try:
            address = next(word for word in server.stdout.readline().split() if "://" in word)
            driver.get(address)
            yield User(driver, address)
        finally:
            server.terminate()


class User:
    def __init__(self, driver, address):
        self.driver, self.address = driver, address

    def until(self, condition):
        from selenium.common import WebDriverException
        from selenium.webdriver.support.ui import WebDriverWait

        wait = WebDriverWait(self.driver, SECONDS, 0.1, [WebDriverException])
        return wait.until(lambda _: condition())

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def field(self, key):
        """An input with this id, or the one inside what has it."""
        return self.find(f"input#{key}, textarea#{key}, #{key} input")

    @contextmanager
    def inside(self, frame):
        self.until(lambda: self.driver.switch_to.frame(self.find(f"#{frame}")) or True)
        try:
            yield
        finally:
            self.driver.switch_to.default_content()

    def click(self, key):
        self.until(lambda: self.find(f"#{key}").click() or True)

    def type(self, key, text):
        from selenium.webdriver import Keys

        keys = Keys.CONTROL, "a", Keys.NULL, Keys.DELETE, text
        self.until(lambda: self.field(key).send_keys(*keys) or True)

    def choose(self, key, text):
        self.until(lambda: self.find(f"button#{key}, #{key} button").click() or True)

        def pick():
            options = self.driver.find_elements("css selector", "[role=option]")
            return next(
                (own.click() or True for own in options if own.text.startswith(text)), False
            )

        self.until(pick)

    def upload(self, *paths):
        field = self.until(lambda: self.find("#upload input"))
        self.driver.execute_script("arguments[0].value = ''", field)  # as a file dialog does
        field.send_keys("\n".join(map(str, paths)))

    def reads(self, key, text):
        return self.until(lambda: text in (found := self.find(f"#{key}").text) and found)

    def holds(self, key, value):
        self.until(lambda: self.field(key).get_attribute("value") == value)

    def click_link(self, one, other):
        """With the mouse, half way along the link on the graph's canvas."""
        from selenium.webdriver import ActionChains

        script = """
            const graph = document.getElementById('graph')._cyreg.cy.resize();
            const link = graph.edges().filter(e => e.data('ends').join() == arguments[0])[0];
            const middle = link.renderedMidpoint();
            return [middle.x - graph.width() / 2, middle.y - graph.height() / 2];
        """
        self.driver.execute_script("document.getElementById('graph').scrollIntoView()")
        x, y = self.until(lambda: self.driver.execute_script(script, f"{one},{other}"))
        ActionChains(self.driver).move_to_element_with_offset(
            self.find("#graph"), round(x), round(y)
        ).click().perform()
