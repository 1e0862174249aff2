// The question that comes before each change.
import { element, part } from "./dom.js";

const dialog = /** @type {HTMLDialogElement} */ (part("dialog"));

/**
 * @param {string} label
 * @param {Partial<HTMLInputElement>} properties
 * @param {string} [hint]
 */
export function field(label, properties, hint = "") {
  const input = Object.assign(element("input"), { autocomplete: "off", spellcheck: false, ...properties });
  return element("label", element("span", label), input, element("small", hint));
}

/**
 * @param {string} label
 * @param {string} name
 * @param {HTMLOptionElement[]} options
 */
export const choice = (label, name, options) =>
  element("label", element("span", label), Object.assign(element("select", ...options), { name }));

/**
 * Shows the dialog, and waits until it is closed.
 * @param {string} title
 * @param {Node} body
 */
export function showDialog(title, body) {
  part("dialog-title").replaceChildren(title);
  part("dialog-body").replaceChildren(body);
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true }));
}

/** @param {string} text */
export const closeButton = (text) => Object.assign(element("button", text), { type: "button", onclick: () => dialog.close() });

/**
 * @typedef {object} Question
 * @property {string} title
 * @property {string} text What will happen.
 * @property {Node[]} [fields]
 * @property {string} verb
 * @property {(value: (name: string) => string) => Promise<string>} act Gives what came of it, in words.
 */

/**
 * Acts once the operator confirms. The dialog stays open if that fails.
 * @param {Question} question
 * @returns {Promise<string>} What came of it, or nothing if the operator went back.
 */
export async function confirmAndAct({ title, text, fields = [], verb, act }) {
  const error = Object.assign(element("p.error"), { role: "alert" });
  const buttons = element("div.buttons", closeButton("Back"), element("button.primary", verb));
  const form = /** @type {HTMLFormElement} */ (element("form", element("p", text), ...fields, error, buttons));
  /** @type {Promise<string> | null} */
  let acting = null;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (acting) return;
    const values = new FormData(form);
    form.ariaBusy = "true";
    acting = act((name) => String(values.get(name) ?? "").trim());
    try {
      await acting;
      if (form.isConnected) dialog.close();
    } catch (cause) {
      error.replaceChildren(/** @type {Error} */ (cause).message || "The API needs a token.");
      acting = null;
      form.ariaBusy = "false";
    }
  });
  await showDialog(title, form);
  // Closing the dialog does not stop a call that is under way.
  return Promise.resolve(acting ?? "").catch((/** @type {Error} */ cause) => `That failed: ${cause.message}.`);
}
