// @ts-nocheck
// The dialogs that create an experiment, and change its arms and its random draws.
import { curl, firstDecision, pathOf, read, readExperiment, segment, write } from "./api.js";
import { ask, asShare, choice, field, inPercent, input, says, warns } from "./dialogs.js";
import { element, named, number } from "./dom.js";
import { isStopped } from "./holdout.js";
import { Problem } from "./problems.js";
import { exploringText, limitsText } from "./sentences.js";

const REWARDS = {
  click: ["Yes or no: a click, a sale, a cure", { family: "logistic" }],
  amount: ["A number, and more is better: revenue, a score", { family: "linear" }],
  cost: ["A number, and less is better: a cost, a blood pressure", { family: "linear", lower_is_better: true }],
  count: ["A count: pages read, visits", { family: "poisson" }],
};
const WAITS = [["", "It comes at once"], ["600", "Up to 10 minutes"], ["3600", "Up to an hour"], ["86400", "Up to a day"], ["604800", "Up to a week"], ["7776000", "Up to 90 days"]];

const valueInput = (value) => input({ type: "number", min: 0, step: "any", value, required: true });
const VALUE_HINT = "Each reward of this arm counts this many times. Leave it at 1 unless arms earn differently.";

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
  const content = [
    field("Name", name),
    field("Arms", arms, "The choices, with commas between. Leave it empty if each request brings its own."),
    field("What is the reward?", reward),
    field("How long can it take?", wait),
    silenceField,
    field("When the same person comes back", sticky, "To keep their arm, each request must name its unit."),
  ];
  async function act() {
    const names = arms.value.split(",").map((arm) => arm.trim()).filter(Boolean);
    const window = wait.value && { reward_window_seconds: Number(wait.value), ...(silence.value === "zero" && { default_reward: 0 }) };
    const wanted = name.value.trim();
    if (!wanted || wanted.includes("/")) throw new Problem("Give it a name without a slash.");
    if ((await read("experiments")).experiments.some((each) => each.name === wanted)) throw new Problem("There is one with that name already; choose another.");
    const body = { arms: names, open_arms: !names.length, ...REWARDS[reward.value][1], ...window, sticky_seconds: Number(sticky.value) || null };
    const made = await write("PUT", pathOf(wanted), { body });
    return () => {
      opened(made.name);
      showCalls(made);
    };
  }
  ask("New experiment", "Create", () => ({ content, act }));
}

function showCalls(experiment) {
  const id = `first-${Date.now()}`;
  const command = (text) => Object.assign(element("pre", "", text), { tabIndex: 0 });
  const content = [
    says("Ask it for an arm, with whatever you know of the user:"), command(firstDecision(experiment, id)),
    says("Then tell it the reward:"), command(curl("POST", "feedback", { decision_id: id, reward: 1 })),
  ];
  ask(`${named(experiment.name)} is ready`, "Done", () => ({ content }));
}

// `prepare` gets the arm as it is now, a function that saves changes to it, and its experiment.
function askOfArm(name, armName, title, verb, prepare) {
  const which = `${named(armName)} in ${named(name)}`;
  ask(`${title} ${which}`, verb, async () => {
    const experiment = await readExperiment(name);
    const arm = experiment.arms.find((each) => each.name === armName) ?? (experiment.open_arms && { name: armName });
    if (!arm) throw new Problem("This arm has been removed.");
    async function save(body, did, how = () => "") {
      const saved = await write("PATCH", `${pathOf(name)}/arms/${segment(armName)}`, { body, tag: experiment.tag });
      return `${did} ${which}${how(saved)}.`;
    }
    return prepare(arm, save, experiment);
  });
}

const whileStopped = (experiment) => isStopped(experiment) && warns("The bandit is stopped. Until it is resumed, only the old rule gets traffic.");

export function pause(name, armName, paused) {
  const verb = paused ? "Pause" : "Resume";
  askOfArm(name, armName, verb, verb, async (arm, save, experiment) => {
    const { arms } = await read(`${pathOf(name)}/arms`);
    const isLast = !experiment.open_arms && Object.entries(arms).every(([other, { state }]) => other === armName || state !== "running");
    const limits = limitsText(arm, arms[armName]);
    const content = [
      says(paused ? "From now on it gets no traffic. What was learned of it is kept." : limits ? `It can be given again, within its limits: ${limits}.` : "It can be given again from now on."),
      paused && isLast && warns("No other arm is running, so no decision could be made."),
      experiment.concluded?.ship === armName ? warns(`It is the arm that was shipped. ${paused ? "While it is paused, the bandit chooses" : "Everyone will get it again"}.`)
        : experiment.holdout?.arm === armName && (!experiment.concluded || isStopped(experiment)) ? warns(`It is the old rule. ${isStopped(experiment) ? "The bandit is stopped, so everyone" : "The holdout"} will get ${paused ? "arms at random" : "it again"}${experiment.concluded ? "" : ". The scorecard so far is kept as a result, and the lift begins anew"}.`) : !paused && whileStopped(experiment),
    ];
    return { content, act: () => save({ paused }, `${verb}d`) };
  });
}

export function setValue(name, armName) {
  askOfArm(name, armName, "Value of", "Save", (arm, save) => {
    const value = valueInput(arm.value ?? 1);
    return { content: [field("Value", value, VALUE_HINT)], act: () => save({ value: Number(value.value) }, "Set the value of", (saved) => ` to ${number(saved.value, false, 9)}`) };
  });
}

const inLocalTime = (time) => input({ type: "datetime-local", step: 1, value: time ? new Date(new Date(time) - 60000 * new Date(time).getTimezoneOffset()).toISOString().slice(0, 19) : "" });
const asTime = (text) => new Date(text).toISOString();

function asJson(text) {
  try {
    return JSON.parse(text);
  } catch {
    throw new Problem('The payload is not JSON. Write it like {"code": "SPRING"}.');
  }
}

export function limit(name, armName) {
  askOfArm(name, armName, "Limits of", "Save", (arm, save) => {
    const fields = [
      ["starts_at", "Starts", inLocalTime(arm.starts_at), asTime, "In your own time zone."],
      ["ends_at", "Ends", inLocalTime(arm.ends_at), asTime],
      ["min_share", "At least, in percent", inPercent(arm.min_share), asShare, "The lower limit on its share. It gets the users who lose least by it."],
      ["max_share", "At most, in percent", inPercent(arm.max_share), asShare, "The upper limit. It goes to the users who gain most from it."],
      ["max_decisions", "Stock", input({ type: "number", min: 0, step: 1, value: arm.max_decisions ?? "" }), Number, "How often it may be given in all, counting what it has had so far."],
      ["payload", "Payload", input({ value: arm.payload === undefined ? "" : JSON.stringify(arm.payload) }), asJson, "JSON that comes back with each decision."],
    ].map((each) => [each[2].value, ...each]);
    const content = [says("Leave empty what is not to be limited."), ...fields.map(([, , label, control, , hint]) => field(label, control, hint))];
    function act() {
      // Only what was touched is sent, so that nothing else is rounded.
      const changed = fields.filter(([before, , , control]) => control.value !== before);
      const body = Object.fromEntries(changed.map(([, option, , control, parse]) => [option, control.value.trim() ? parse(control.value) : null]));
      return save(body, "Saved the limits of", (saved) => `: ${limitsText(saved) || "none"}`);
    }
    return { content, act };
  });
}

export function setExploring(name) {
  ask(`Set the random draws of ${named(name)}`, "Save", async () => {
    const { burn_in: first, min_exploration: least, tag } = await readExperiment(name);
    const [burnIn, share] = [input({ type: "number", min: 0, step: 1, value: first }), inPercent(least)];
    const content = [
      field("First decisions that are drawn evenly", burnIn, "Counted from the start of the experiment."),
      field("Least share that is drawn at random, in percent", share, "It costs some reward, and lets the arms be compared."),
    ];
    async function act() {
      const saved = await write("PATCH", pathOf(name), { body: { burn_in: Number(burnIn.value), min_exploration: asShare(share.value) }, tag });
      return `Saved the random draws of ${named(name)}. ${exploringText({ ...saved, burn_in: 0 })}`;
    }
    return { content, act };
  });
}

export function addArm(name) {
  const [armName, value] = [input({ required: true, maxLength: 200 }), valueInput(1)];
  ask(`Add an arm to ${named(name)}`, "Add", async () => {
    const experiment = await readExperiment(name);
    async function act() {
      const wanted = armName.value.trim();
      if (!wanted) throw new Problem("Give it a name.");
      if (experiment.arms.some((arm) => arm.name === wanted)) throw new Problem("There is an arm with that name already.");
      await write("PUT", `${pathOf(name)}/arms/${segment(wanted)}`, { body: { value: Number(value.value) }, tag: experiment.tag });
      return `Added ${named(wanted)} to ${named(name)}.`;
    }
    return { content: [whileStopped(experiment) || says("It gets traffic at once."), field("Name", armName), field("Value", value, VALUE_HINT)], act };
  });
}
