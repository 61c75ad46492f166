// The API key. It is kept for this tab only, and never put in an address.

import { html } from "./dom.js";
import { field, modal } from "./forms.js";
import { notice } from "./widgets.js";

const NAME = "a2bas-key";
let asking = null;

export const storedKey = () => sessionStorage.getItem(NAME);

/** Resolves to whether a key was given. Requests that fail together share one question. */
export function askForKey(refused) {
  asking ??= ask(refused).finally(() => (asking = null));
  return asking;
}

async function ask(refused) {
  const input = html("input", {
    type: "password",
    required: true,
    pattern: "\\s*[!-~][ -~]*",
    autocomplete: "off",
  });
  const given = await modal("This service needs a key", "Use this key", [
    html(
      "p.soft",
      "Use its ",
      html("code", "A2BAS_API_KEY"),
      ", or a key from ",
      html("code", "a2bas keys create"),
      ". It is kept in this tab only.",
    ),
    refused && notice("error", "Refused", "The service does not know that key."),
    field("API key", input),
  ]);
  if (given) {
    sessionStorage.setItem(NAME, input.value.trim());
    document.getElementById("key").hidden = false;
  }
  return given;
}
