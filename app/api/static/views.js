// Where the user is. The address says it all, so that every view can be linked to, reloaded and gone back to.
import { byId, element } from "./dom.js";

/** @typedef {{experiment: string | null, view: string, metric?: string | null, seconds?: string | null}} Place */

/** @type {Record<string, string>} */
const VIEWS = { summary: "Summary", guardrails: "Guardrails", arms: "Arms", decisions: "Decisions", results: "Results", settings: "Settings" };
const FIRST = "summary";

/** @returns {Place} */
export function here() {
  const query = new URLSearchParams(location.search);
  const view = query.get("view") ?? (query.has("metric") ? "arms" : FIRST);
  return { experiment: query.get("experiment") || null, view: Object.hasOwn(VIEWS, view) ? view : FIRST, metric: query.get("metric"), seconds: query.get("seconds") };
}

/** @param {Place} place */
export function addressOf({ experiment, view, metric, seconds }) {
  if (experiment == null) return location.pathname;
  const isPlain = view === FIRST && !metric;
  return `?${new URLSearchParams({ experiment: experiment.toWellFormed(), ...(!isPlain && { view }), ...(metric && { metric }), ...(seconds && { seconds }) })}`;
}

/**
 * @param {Partial<Place>} change
 * @param {boolean} isStep whether the Back button undoes it
 */
export function go(change, isStep = true) {
  const address = addressOf({ ...here(), ...change });
  history[isStep && address !== location.search ? "pushState" : "replaceState"](null, "", address);
  dispatchEvent(new PopStateEvent("popstate"));
}

/**
 * @param {HTMLAnchorElement} link
 * @param {() => Partial<Place>} change
 */
export function leadsTo(link, change) {
  link.addEventListener("click", (event) => {
    // These open a new tab or window.
    if (event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
    event.preventDefault();
    go(change());
  });
  return link;
}

const links = Object.entries(VIEWS).map(([view, label]) => ({ view, link: leadsTo(element("a", "", label), () => ({ view })) }));
byId("views").append(...links.map(({ link }) => link));
leadsTo(/** @type {HTMLAnchorElement} */ (byId("home")), () => ({ experiment: null }));

export function showView() {
  const place = here();
  for (const { view, link } of links) Object.assign(link, { href: addressOf({ ...place, view }), ariaCurrent: view === place.view ? "page" : null });
  for (const card of byId("report").querySelectorAll("[data-view]")) card.classList.toggle("elsewhere", card.getAttribute("data-view") !== place.view);
  document.title = place.experiment == null ? "gmcp-bandit" : `${VIEWS[place.view]} · ${place.experiment} · gmcp-bandit`;
}
