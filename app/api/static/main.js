import { drawReward, drawShares } from "./charts.js";
import { byId, element } from "./dom.js";
import { showArms, showExplanation, showHealth, showReward, showTraffic } from "./panels.js";

const REFRESH_MS = 2000;
const ARMS_PER_PAGE = 12;
let armLimit = ARMS_PER_PAGE;
let stats = null;
let turn = 0;
let timer;

class NeedsKey extends Error {}

async function call(path, body) {
  const key = sessionStorage.getItem("key");
  const response = await fetch(path, {
    method: body === undefined ? "GET" : "POST",
    headers: { ...(key && { Authorization: `Bearer ${key}` }), ...(body !== undefined && { "Content-Type": "application/json" }) },
    body,
    signal: AbortSignal.timeout(15000),
  });
  const answer = await response.json();
  if (["unauthorized", "forbidden"].includes(answer.error?.code)) throw new NeedsKey();
  if (!response.ok) throw new Error(answer.error.message);
  return answer;
}

const chosenPath = () => `experiments/${encodeURIComponent(byId("experiment").value)}`;

function showOnly(...ids) {
  for (const id of ["login", "empty", "report", "controls"]) byId(id).hidden = !ids.includes(id);
}

function listExperiments(names) {
  const select = byId("experiment");
  // Rebuilding the list would close it under a user who has it open.
  if (JSON.stringify(names) === JSON.stringify([...select.options].map((option) => option.value))) return;
  const wanted = select.value || new URLSearchParams(location.search).get("experiment");
  select.replaceChildren(...names.map((name) => new Option(name, name, false, name === wanted)));
}

function showFirstCommand(title, method, path, body) {
  const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;
  const key = sessionStorage.getItem("key") ? " -H 'Authorization: Bearer YOUR_KEY'" : "";
  const command = `curl -X ${method} ${new URL(path, location.href)}${key} -H 'Content-Type: application/json' -d ${quoted(JSON.stringify(body))}`;
  byId("empty-title").textContent = title;
  // Left alone if unchanged, so that it can be selected and copied.
  if (byId("first-command").textContent !== command) byId("first-command").textContent = command;
}

async function load(mine) {
  const { experiments } = await call("experiments");
  listExperiments(experiments.map((experiment) => experiment.name));
  if (!experiments.length) {
    showFirstCommand("There is no experiment yet", "PUT", "experiments/default", { arms: ["a", "b"], family: "logistic" });
    return showOnly("empty");
  }
  const period = byId("period").value ? `?seconds=${byId("period").value}` : "";
  const [fresh, { points }, status] = await Promise.all([call(`${chosenPath()}/stats`), call(`${chosenPath()}/history${period}`), call("status")]);
  if (mine !== turn) return;
  stats = fresh;
  if (!stats.decisions && !stats.samples) {
    showFirstCommand("No decisions yet", "POST", "decide", { experiment: stats.experiment, covariates: { age: 31, city: "Oslo" } });
    return showOnly("controls", "empty");
  }
  showOnly("controls", "report");
  showReward(stats);
  showTraffic(stats);
  showArms(stats, armLimit);
  showHealth(stats, status);
  drawReward(points);
  drawShares(points);
}

async function refresh() {
  const mine = ++turn;
  clearTimeout(timer);
  try {
    if (!document.hidden) await load(mine);
    byId("trouble").hidden = true;
  } catch (error) {
    if (error instanceof NeedsKey) return askForKey();
    byId("trouble").textContent = `Could not refresh, so what is shown may be old: ${error.message}`;
    byId("trouble").hidden = false;
  }
  if (mine === turn) timer = setTimeout(refresh, REFRESH_MS);
}

function askForKey() {
  const refused = sessionStorage.getItem("key") ? "That key was refused. " : "";
  sessionStorage.removeItem("key");
  byId("login-hint").textContent = `${refused}Enter one with the role read or admin. It is kept only in this tab.`;
  showOnly("login");
  byId("key").focus();
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot carry other characters, and no key has them.
  sessionStorage.setItem("key", byId("key").value.trim().replace(/[^ -~]/g, "?"));
  byId("key").value = "";
  refresh();
});

byId("try").addEventListener("submit", async (event) => {
  event.preventDefault();
  try {
    const covariates = JSON.parse(byId("covariates").value);
    showExplanation(await call(`${chosenPath()}/preview`, JSON.stringify({ covariates })));
  } catch (error) {
    if (error instanceof NeedsKey) return askForKey();
    const hint = error instanceof SyntaxError ? 'That is not JSON. Write it like {"age": 31, "city": "Oslo"}.' : error.message;
    byId("explanation").replaceChildren(element("p", "notice", hint));
  }
});

byId("experiment").addEventListener("change", () => {
  history.replaceState(null, "", `?${new URLSearchParams({ experiment: byId("experiment").value })}`);
  byId("explanation").replaceChildren();
  byId("search").value = "";
  armLimit = ARMS_PER_PAGE;
  refresh();
});
byId("period").addEventListener("change", refresh);
byId("search").addEventListener("input", () => showArms(stats, armLimit));
byId("more").addEventListener("click", () => showArms(stats, (armLimit += ARMS_PER_PAGE)));
refresh();
