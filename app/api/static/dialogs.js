// Whatever changes traffic asks first, in a dialog that stays open until the server has agreed.
import { element } from "./dom.js";

export function field(label, control, hint) {
  const id = `field-${Math.random().toString(36).slice(2)}`;
  const note = hint && Object.assign(element("small", "", hint), { id: `${id}-hint` });
  control.id = id;
  if (note) control.setAttribute("aria-describedby", note.id);
  return element("div", "field", Object.assign(element("label", "", label), { htmlFor: id }), control, note);
}

export const input = (options) => Object.assign(element("input"), { autocomplete: "off", ...options });

export function choice(options, chosen) {
  return element("select", "", ...options.map(([value, text]) => new Option(text, value, false, value === chosen)));
}

// Without `act`, it only informs.
export function ask(title, content, verb, act) {
  const problem = Object.assign(element("p", "notice"), { hidden: true, role: "alert" });
  const yes = element("button", "", verb);
  const no = act && Object.assign(element("button", "quiet", "Cancel"), { type: "button" });
  const form = element("form", "", element("h2", "", title), ...content, problem, element("div", "bar", yes, no));
  const dialog = element("dialog", "", form);
  dialog.setAttribute("aria-label", title);
  no?.addEventListener("click", () => dialog.close());
  dialog.addEventListener("close", () => dialog.remove());
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (form.ariaBusy === "true") return;
    form.ariaBusy = "true";
    try {
      const then = await act?.();
      dialog.close();
      document.dispatchEvent(new Event("changed"));
      if (typeof then === "function") then();
    } catch (error) {
      Object.assign(problem, { textContent: error.message, hidden: false });
    }
    form.ariaBusy = "false";
  });
  document.body.append(dialog);
  dialog.showModal();
}
