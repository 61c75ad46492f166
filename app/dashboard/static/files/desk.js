// A place to choose or drop files, with their options.

import { fill, html } from "../dom.js";
import { button, more } from "../forms.js";
import { notice } from "../widgets.js";
import { optionFields, readOptions, writeOptions } from "./options.js";
import { openDesk, start } from "./transfers.js";

/** Of a file that has changed on disk, Chromium reads nothing, and Firefox would send the old number of bytes. */
async function isAsChosen(file) {
  let size = 0;
  await file.stream().pipeTo(new WritableStream({ write: (chunk) => void (size += chunk.length) }));
  return size === file.size;
}

/** `kind` says what becomes of a file:
    - `place` names the desk, and `page` is where it stands
    - `options` are the names of its reading options
    - `send(file, options, onProgress)` gives a result, or null if the user thought better of it
    - `describe(result, file)` tells of it, and `done(result, isAlone)` may go on from there.
    `look` has the form's `label`, its own `fields`, and the drop zone's `prompt`, `main` button
    and further `buttons`. */
export function fileDesk(signal, kind, { label, fields, prompt, main, buttons, choose = "Choose a file" }) {
  const picker = html("input", { type: "file", multiple: true, hidden: true });
  const [request, slips] = [html("div.stack", { role: "status" }), html("div.stack")];
  const folded = more(
    kind.options.includes("name") ? "Name and reading options" : "Reading options",
    optionFields(kind.options),
  );
  let onChosen = null;

  function ask(then) {
    onChosen = then;
    picker.click();
  }
  function take(files) {
    if (!files.length) return;
    onChosen?.();
    onChosen = null;
    fill(request);
    for (const file of files) start(desk, file, desk.read());
  }
  /** Send a file that was chosen before, or else ask for it. */
  async function resend(file, options, then) {
    desk.write(options);
    form.scrollIntoView({ block: "nearest" });
    onChosen = then;
    if (file && (await isAsChosen(file).catch(() => false))) return take([file]);
    fill(
      request,
      notice("info", "Choose the file again", "A page cannot open a file, or see it change, by itself."),
    );
    ask(then);
  }

  const zone = html(
    "div.drop",
    prompt,
    html(
      "div.row",
      main,
      button(main ? "button" : "button.primary", choose, () => ask(null)),
      buttons,
    ),
  );
  const onsubmit = (event) => event.preventDefault();
  const form = html(
    "form.stack",
    { "aria-label": label, onsubmit },
    fields,
    zone,
    picker,
    request,
    slips,
    folded,
  );
  const desk = {
    ...kind,
    options: [...form.elements].map(({ name }) => name).filter(Boolean),
    form,
    slips,
    take,
    resend,
    read: () => readOptions(form),
    write: (options) => writeOptions(form, options),
    showOptions: () => (folded.open = true),
  };
  picker.onchange = () => {
    take([...picker.files]);
    picker.value = "";
  };
  zone.ondragover = () => zone.classList.add("over");
  zone.ondragleave = () => zone.classList.remove("over");
  zone.ondrop = (event) => {
    zone.classList.remove("over");
    take([...event.dataTransfer.files]);
  };
  openDesk(desk, signal);
  return desk;
}
