// The key in use. When it goes the page is loaded anew, so that nothing it read is left for the next person.
import { byId, inputById, setText, showOnly } from "./dom.js";

let hasShownData = false;

export const keyInUse = () => sessionStorage.getItem("key");

/** @param {string} why */
function showLogin(why) {
  setText(byId("login-hint"), `${why} Enter one with the role read or admin. It is kept only in this tab.`.trim());
  showOnly("login");
  byId("key").focus();
}

/**
 * @param {string} why
 * @param {string} address
 */
function forgetKey(why, address) {
  sessionStorage.removeItem("key");
  if (!hasShownData) return showLogin(why);
  sessionStorage.setItem("signed out", why);
  // The server may be slow to send the page again.
  document.body.hidden = true;
  document.querySelector("dialog")?.remove();
  location.replace(address);
}

export function keyRefused() {
  const earlier = sessionStorage.getItem("signed out") ?? "";
  const why = !keyInUse() ? earlier : hasShownData ? "The key in use was refused; it may have been revoked." : "That key was refused.";
  forgetKey(why, location.pathname + location.search);
}

/** @param {{key: string | null, roles: string[]}} status */
export function showKey({ key, roles }) {
  hasShownData = true;
  sessionStorage.removeItem("signed out");
  setText(byId("whose-key"), key == null ? "This server has no keys" : `Key: ${key} (${roles.join(", ")})`);
  byId("sign-out").hidden = key == null;
}

/** @param {() => void} signedIn */
export function watchSession(signedIn) {
  byId("login").addEventListener("submit", (event) => {
    event.preventDefault();
    // A header cannot carry other characters, and no key has them.
    sessionStorage.setItem("key", inputById("key").value.trim().replace(/[^ -~]/g, "?"));
    inputById("key").value = "";
    signedIn();
  });
  byId("sign-out").addEventListener("click", () => forgetKey("You have signed out, so a key is needed.", location.pathname));
  // The Back button can bring a page back whole, after its key has gone.
  addEventListener("pageshow", ({ persisted }) => {
    if (!persisted) return;
    document.body.hidden = true;
    location.reload();
  });
}
