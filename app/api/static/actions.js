import { call, chosenPath, curl, firstDecision, pathOf, segment } from "./api.js";
import { ask, choice, field, input } from "./dialogs.js";
import { count, element, moment } from "./dom.js";

const REWARDS = {
  click: ["Yes or no: a click, a sale, a cure", { family: "logistic" }],
  amount: ["A number, and more is better: revenue, a score", { family: "linear" }],
  cost: ["A number, and less is better: a cost, a blood pressure", { family: "linear", lower_is_better: true }],
  count: ["A count: pages read, visits", { family: "poisson" }],
};
const WAITS = [["", "It comes at once"], ["600", "Up to 10 minutes"], ["3600", "Up to an hour"], ["86400", "Up to a day"], ["604800", "Up to a week"], ["7776000", "Up to 90 days"]];

const says = (text) => element("p", "", text);
const price = (value) => input({ type: "number", min: 0, step: "any", value, required: true });
const PRICE_HINT = "Each reward of this arm counts this many times. Leave it at 1 unless arms earn differently.";

export function newExperiment(opened) {
  const name = input({ required: true, maxLength: 200 });
  const arms = input({ placeholder: "small, banner, video" });
  const reward = choice(Object.entries(REWARDS).map(([key, [text]]) => [key, text]));
  const wait = choice(WAITS, "600");
  const silence = choice([["zero", "It counts as 0, such as no click"], ["unknown", "It is unknown, and is left out"]]);
  const sticky = choice([["", "Choose anew"], ["3600", "Keep their arm for an hour"], ["86400", "Keep their arm for a day"], ["604800", "Keep their arm for a week"], ["7776000", "Keep their arm for 90 days"]]);
  const silenceField = field("And if none comes by then?", silence);
  wait.addEventListener("change", () => (silenceField.hidden = !wait.value));
  // A blood pressure that nobody reported is not 0.
  reward.addEventListener("change", () => (silence.value = reward.value === "cost" ? "unknown" : "zero"));
  ask("New experiment", [
    field("Name", name),
    field("Arms", arms, "The choices, with commas between. Leave it empty if each request brings its own."),
    field("What is the reward?", reward),
    field("How long can it take?", wait),
    silenceField,
    field("When the same person comes back", sticky, "To keep their arm, each request must name its unit."),
  ], "Create", async () => {
    const names = arms.value.split(",").map((arm) => arm.trim()).filter(Boolean);
    const window = wait.value && { reward_window_seconds: Number(wait.value), ...(silence.value === "zero" && { default_reward: 0 }) };
    const wanted = name.value.trim();
    if (!wanted || wanted.includes("/")) throw new Error("Give it a name without a slash.");
    if ((await call("experiments")).experiments.some((each) => each.name === wanted)) throw new Error("There is one with that name already; choose another.");
    const made = await call(pathOf(wanted), "PUT", { arms: names, open_arms: !names.length, ...REWARDS[reward.value][1], ...window, sticky_seconds: Number(sticky.value) || null });
    opened(made.name);
    return () => showCalls(made);
  });
}

function showCalls(experiment) {
  const id = `first-${Date.now()}`;
  const command = (text) => Object.assign(element("pre", "", text), { tabIndex: 0 });
  ask("It is ready", [
    says("Ask it for an arm, with whatever you know of the user:"), command(firstDecision(experiment, id)),
    says("Then tell it the reward:"), command(curl("POST", "feedback", { decision_id: id, reward: 1 })),
  ], "Done");
}

export async function pause(name, paused) {
  const path = chosenPath();
  const { holdout } = await call(path).catch(() => ({}));
  const ofRule = holdout?.arm !== name ? [] : [element("p", "notice", `It is the old rule. The holdout will get ${paused ? "arms at random" : "it again"}, and the lift begins anew.`)];
  const [verb, effect] = paused ? ["Pause", "From now on it gets no traffic. What was learned of it is kept."] : ["Resume", "It gets traffic again from now on."];
  ask(`${verb} ${name}?`, [says(effect), ...ofRule], verb, () => call(`${path}/arms/${segment(name)}`, "PATCH", { paused }));
}

export function reprice(name, current) {
  const [path, value] = [chosenPath(), price(current ?? 1)];
  ask(`Reprice ${name}`, [field("Price", value, PRICE_HINT)], "Save", () => call(`${path}/arms/${segment(name)}`, "PATCH", { value: Number(value.value) }));
}

const inPercent = (share) => input({ type: "number", min: 0, max: 100, step: "any", value: share == null ? "" : Number((100 * share).toPrecision(10)) });
const asShare = (text) => Number((Number(text) / 100).toPrecision(12));
const inLocalTime = (time) => input({ type: "datetime-local", step: 1, value: time ? new Date(new Date(time) - 60000 * new Date(time).getTimezoneOffset()).toISOString().slice(0, 19) : "" });
const asTime = (text) => new Date(text).toISOString();

function asJson(text) {
  try {
    return JSON.parse(text);
  } catch {
    throw new Error('The payload is not JSON. Write it like {"code": "SPRING"}.');
  }
}

export function limit(arm) {
  const path = `${chosenPath()}/arms/${segment(arm.name)}`;
  const fields = [
    ["starts_at", "Starts", inLocalTime(arm.starts_at), asTime, "In your own time zone."],
    ["ends_at", "Ends", inLocalTime(arm.ends_at), asTime],
    ["min_share", "At least, in percent", inPercent(arm.min_share), asShare, "It gets the users who lose least by it."],
    ["max_share", "At most, in percent", inPercent(arm.max_share), asShare, "It goes to the users who gain most from it."],
    ["max_decisions", "Stock", input({ type: "number", min: 0, step: 1, value: arm.max_decisions ?? "" }), Number, "How often it may be given in all, counting what it has had so far."],
    ["payload", "Payload", input({ value: arm.payload === undefined ? "" : JSON.stringify(arm.payload) }), asJson, "JSON that comes back with each decision."],
  ].map((each) => [each[2].value, ...each]);
  const content = fields.map(([, , label, control, , hint]) => field(label, control, hint));
  ask(`Limits of ${arm.name}`, [says("Leave empty what is not to be limited."), ...content], "Save", () => {
    // Only what was touched is sent, so that nothing else is rounded, or someone else's change undone.
    const changed = fields.filter(([before, , , control]) => control.value !== before);
    return call(path, "PATCH", Object.fromEntries(changed.map(([, name, , control, read]) => [name, control.value.trim() ? read(control.value) : null])));
  });
}

export function setExploring({ burn_in: first, min_exploration: least }) {
  const [path, burnIn, share] = [chosenPath(), input({ type: "number", min: 0, step: 1, value: first }), inPercent(least)];
  ask("Set the random draws", [
    field("First decisions that are drawn evenly", burnIn, "Counted from the start of the experiment."),
    field("Least share that is drawn at random, in percent", share, "It costs some reward, and lets the arms be compared."),
  ], "Save", () => call(path, "PATCH", { burn_in: Number(burnIn.value), min_exploration: asShare(share.value) }));
}

export function addArm() {
  const [path, name, value] = [chosenPath(), input({ required: true, maxLength: 200 }), price(1)];
  ask("Add an arm", [says("It gets traffic at once."), field("Name", name), field("Price", value, PRICE_HINT)], "Add", async () => {
    const wanted = name.value.trim();
    if (!wanted) throw new Error("Give it a name.");
    if ((await call(path)).arms.some((arm) => arm.name === wanted)) throw new Error("There is an arm with that name already.");
    await call(`${path}/arms/${segment(wanted)}`, "PUT", { value: Number(value.value) });
  });
}

export function setHoldout({ holdout, arms }) {
  const path = chosenPath();
  const share = input({ type: "number", min: 0, max: 100, step: "any", value: Number((100 * (holdout?.share ?? 0.1)).toPrecision(10)), required: true });
  const names = new Set([...arms.map((arm) => arm.name), holdout?.arm].filter(Boolean));
  const rule = choice([["", "An arm at random"], ...[...names].map((name) => [name, `Always ${name}`])], holdout?.arm ?? "");
  ask("Set the holdout", [
    field("Share of the traffic, in percent", share, "It stays on the old rule, to compare with. At 100 the bandit only watches."),
    field("The old rule", rule, "A request's own baseline_arm comes first. With another rule, the lift begins anew."),
  ], "Save", () => call(path, "PATCH", { holdout: { share: Number(share.value) / 100, arm: rule.value || null } }));
}

export function eraseUnit(path, erased) {
  ask("Erase this person?", [says("All their decisions and rewards go, and the models are refitted without them. This cannot be undone.")], "Erase", async () => {
    await call(path, "DELETE", undefined, 180);
    return erased;
  });
}

export async function rollBack() {
  const path = chosenPath();
  const { versions } = await call(`${path}/versions`);
  // Versions can come many times a second. Each that is offered is at least twice as old as the one before.
  const age = ({ time }) => new Date(versions[0].time) - new Date(time);
  const spaced = versions.reduce((kept, each, k) => (k < 2 || k === versions.length - 1 || age(each) >= Math.max(2 * age(kept.at(-1)), 5000) ? [...kept, each] : kept), []);
  const listed = spaced.map(({ version, time, samples }) => [String(version), `${version}: ${moment(time)}, ${count(samples)} samples`]);
  const version = choice(listed, listed[1]?.[0]);
  ask("Roll back", [
    says("It decides with this version until you undo that, and goes on learning meanwhile."), field("Version", version),
  ], "Roll back", () => call(`${path}/pin`, "PUT", { version: Number(version.value) }));
}

export function undoRollback() {
  const path = chosenPath();
  ask("Undo the rollback?", [says("It decides with the newest version again.")], "Undo", () => call(`${path}/pin`, "DELETE"));
}
