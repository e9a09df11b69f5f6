"""What an operator does, and what a network does to them."""

from playwright.sync_api import expect

from tests.harness.backends import eventually

MARKUP = "<b>x</b><img src=x onerror=alert(1)>"


def show(page, experiment, view="summary"):
    page.goto(f"{experiment.server.url}/?experiment={experiment.name}&view={view}")
    expect(page.get_by_role("navigation")).to_be_visible()


def turn_to(page, view):
    link = page.get_by_role("navigation").get_by_role("link", name=view)
    expect(link).to_be_visible()
    link.press("Enter")


def sign_in(page, key):
    page.get_by_label("Key", exact=True).fill(key)
    page.keyboard.press("Enter")


def refresh(page):
    """As on coming back to the tab, so that no test waits for the timer."""
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def use(within, name):
    """By keyboard: a refresh can move a control between the press and the release of a click."""
    control = button(within, name).first
    expect(control).to_be_visible()
    control.press("Enter")


def confirm(page, verb):
    button(page.get_by_role("dialog"), verb).click()
    expect(page.get_by_role("dialog")).to_have_count(0)


def edited(page, pattern, **fields):
    """The service's answers, with these fields in place of its own."""

    def edit(route):
        route.fulfill(json=route.fetch().json() | fields)

    page.route(pattern, edit)


class Held:
    """Keeps the answers to matching requests back, until they are released."""

    def __init__(self, page, pattern, method="GET"):
        self._page, self._pattern, self._method, self._routes = page, pattern, method, []
        page.route(pattern, self._hold)

    def _hold(self, route):
        if route.request.method == self._method:
            self._routes.append(route)
        else:
            route.fallback()

    def wait(self):
        eventually(lambda: self._page.evaluate("1") and self._routes)

    def release(self):
        """Returns once the page has had them."""
        self._method = None
        for route in self._routes:
            route.fulfill(response=route.fetch())
        self._page.evaluate("fetch('healthz').then((answer) => answer.text())")
