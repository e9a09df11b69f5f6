// @ts-nocheck
// Whatever changes traffic asks first, in a dialog that stays open until the server has answered.
import { byId, element, setText } from "./dom.js";
import { explained } from "./problems.js";

const DONE_MS = 12000;
let doneTimer;

export function field(label, control, hint = "") {
  const id = `field-${Math.random().toString(36).slice(2)}`;
  const note = hint && Object.assign(element("small", "", hint), { id: `${id}-hint` });
  control.id = id;
  if (note) control.setAttribute("aria-describedby", note.id);
  return element("div", "field", Object.assign(element("label", "", label), { htmlFor: id }), control, note);
}

/** @type {(options: object) => HTMLInputElement} */
export const input = (options) => Object.assign(element("input"), { autocomplete: "off", ...options });
export const says = (text) => element("p", "", text);
export const warns = (text) => element("p", "notice", text);

/** @type {(options: [value: string, text: string, isDisabled?: boolean][], chosen?: string) => HTMLSelectElement} */
export function choice(options, chosen) {
  return element("select", "", ...options.map(([value, text, disabled]) => Object.assign(new Option(text, value, false, value === chosen), { disabled })));
}

/** @type {(share?: number) => HTMLInputElement} */
export const inPercent = (share) => input({ type: "number", min: 0, max: 100, step: "any", value: share == null ? "" : Number((100 * share).toPrecision(10)) });
export const asShare = (text) => Number((Number(text) / 100).toPrecision(12));

export function sayDone(text) {
  setText(byId("done"), text);
  clearTimeout(doneTimer);
  doneTimer = setTimeout(() => setText(byId("done"), ""), DONE_MS);
}

export function closeDialog() {
  const dialog = document.querySelector("dialog");
  dialog?.close();
  dialog?.remove();
}

/**
 * `prepare` reads what the dialog needs, so that it shows the experiment as it is now. `act` returns what it did, or
 * what is to follow. Without `act`, the dialog only informs.
 * @typedef {{content: (Node | false)[], act?: () => Promise<string | (() => void)>}} Question
 * @type {(title: string, verb: string, prepare: () => Question | Promise<Question>) => void}
 */
export function ask(title, verb, prepare) {
  if (document.querySelector("dialog[open]")) return;
  const problem = Object.assign(warns(""), { hidden: true, role: "alert" });
  const [body, yes, no] = [element("div"), element("button", "", verb), Object.assign(element("button", "quiet", "Cancel"), { type: "button" })];
  const controls = element("fieldset", "", body, problem, element("div", "bar", yes, no));
  const form = element("form", "", element("h2", "", title), controls);
  const dialog = Object.assign(element("dialog", "", form), { ariaLabel: title });
  const complain = (text) => Object.assign(problem, { textContent: text, hidden: false });
  let act;

  async function fill() {
    yes.disabled = true;
    body.replaceChildren(element("p", "faint", "Loading…"));
    try {
      const question = await prepare();
      body.replaceChildren(...question.content.filter(Boolean));
      [act, yes.disabled, no.hidden] = [question.act, false, !question.act];
      (body.querySelector("input, select") ?? yes).focus();
    } catch (error) {
      body.replaceChildren();
      complain(explained(error));
    }
  }

  // What was sent cannot be called back, so until it is answered there is no way to cancel.
  function setSending(isSending) {
    controls.disabled = isSending;
    dialog.setAttribute("closedby", isSending ? "none" : "closerequest");
    setText(yes, isSending ? "Working…" : verb);
  }

  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (controls.disabled) return;
    problem.hidden = true;
    setSending(true);
    try {
      const done = await act?.();
      dialog.close();
      if (typeof done === "function") done();
      else if (done) sayDone(done);
    } catch (error) {
      setSending(false);
      no.focus();
      const isOutdated = error.code === "experiment_changed";
      complain(isOutdated ? "The experiment was changed while this was open, so this was not saved. Here it is as it stands now." : explained(error));
      if (!dialog.open) sayDone(`${title}: ${problem.textContent}`);
      else if (isOutdated) fill();
    }
    document.dispatchEvent(new Event("changed"));
  });
  // The double click or the held key that opened it must not answer it too.
  dialog.addEventListener("click", (event) => {
    if (event.detail > 1) event.preventDefault();
    else if (event.target === no) dialog.close();
  });
  dialog.addEventListener("keydown", (event) => event.key === "Enter" && event.repeat && event.preventDefault());
  dialog.addEventListener("cancel", (event) => controls.disabled && event.preventDefault());
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  fill();
}
