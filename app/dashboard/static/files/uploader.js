// The uploader: a form in which files are chosen or dropped, and from which they are sent one at a time.
//
// A transfer outlives its page. Its status box is shown in the uploader that sent it, or in the page's tray
// while that uploader is out of sight.

import { remedies } from "../advice.js";
import { fill, html } from "../dom.js";
import { button, more } from "../forms.js";
import { failure, link, notice } from "../widgets.js";
import { optionFields, readOptions, withAdvice, writeOptions } from "./options.js";

const transfers = new Set();
const uploaders = new Map();
let queue = Promise.resolve();

/** If a file has changed on disk, Chromium reads nothing, and Firefox would send the old number of bytes. */
async function isAsChosen(file) {
  let size = 0;
  await file.stream().pipeTo(new WritableStream({ write: (chunk) => void (size += chunk.length) }));
  return size === file.size;
}

/** `kind` says what becomes of a file:
    - `place` names the uploader, and `page` is where it stands
    - `options` are the names of its reading options
    - `send(file, options, onProgress, earlier)` gives a result, or null if the user thought better of it
    - `earlier` has the results of the files that came with it, after the first of which `onward` options hold
    - `describe(result, file)` tells of a result, and `done(result, isAlone)` may go on from the last.
    `look` has the form's `label`, its own `fields`, and the drop zone's `prompt`, `main` button
    and further `buttons`. */
export function fileUploader(signal, kind, look) {
  const { label, fields, prompt, main, buttons, choose = "Choose a file" } = look;
  const picker = html("input", { type: "file", multiple: true, hidden: true });
  const [request, statusBoxes] = [html("div.stack", { role: "status" }), html("div.stack")];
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
    const batch = { results: [], left: files.length };
    for (const file of files) start(uploader, file, uploader.read(), batch);
  }
  /** Send a file that was chosen before, or else ask for it. */
  async function resend(file, options, then) {
    uploader.write(options);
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
    statusBoxes,
    folded,
  );
  const uploader = {
    ...kind,
    options: [...form.elements].map(({ name }) => name).filter(Boolean),
    form,
    statusBoxes,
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
  openUploader(uploader, signal);
  return uploader;
}

const transfersOf = (place) => [...transfers].filter(({ uploader }) => uploader.place === place);

function dismiss(transfer) {
  transfers.delete(transfer);
  transfer.statusBox.remove();
}

/** An uploader takes over the status boxes of an earlier one of the same `place`. */
function openUploader(uploader, signal) {
  if (signal.aborted) return;
  uploaders.set(uploader.place, uploader);
  for (const transfer of transfersOf(uploader.place)) {
    transfer.uploader = uploader;
    uploader.statusBoxes.append(transfer.statusBox);
    if (transfer.state !== "refused") continue;
    uploader.write(transfer.options);
    uploader.showOptions();
  }
  signal.addEventListener("abort", () => {
    uploaders.delete(uploader.place);
    for (const transfer of transfersOf(uploader.place)) {
      if (transfer.state === "done") dismiss(transfer);
      else document.getElementById("tray").append(transfer.statusBox);
    }
  });
}

function start(uploader, file, options, batch) {
  for (const old of transfersOf(uploader.place)) {
    if (old.state === "done" || (old.state === "refused" && old.file.name === file.name)) dismiss(old);
  }
  const waiting = html("p.small", { role: "status" }, `${file.name} is waiting its turn.`);
  const statusBox = html("div.stack", waiting);
  const transfer = { uploader, file, options, batch, statusBox, state: "open" };
  transfers.add(transfer);
  uploader.statusBoxes.append(statusBox);
  queue = queue
    .then(() => carryOut(transfer))
    .catch((problem) => showRefusal(transfer, problem))
    .then(() => --batch.left || finish(transfer));
}

async function carryOut(transfer) {
  const { file, batch, statusBox } = transfer;
  if (batch.results.length) Object.assign(transfer.options, transfer.uploader.onward);
  const bar = html("progress", { "aria-label": "Upload" });
  const status = html("p.small", { role: "status" }, `Sending ${file.name}…`);
  fill(statusBox, status, bar);
  function onProgress(share) {
    bar.value = share;
    if (share < 1) return;
    bar.removeAttribute("value");
    status.textContent = `Reading ${file.name}…`;
  }
  const result = await transfer.uploader.send(file, transfer.options, onProgress, batch.results);
  if (!result) return dismiss(transfer);
  transfer.state = "done";
  batch.results.push(result);
  fill(statusBox, transfer.uploader.describe(result, file), html("div.row.away", tools(transfer)));
}

function finish({ uploader: { place }, batch: { results } }) {
  if (results.length) uploaders.get(place)?.done?.(results.at(-1), transfersOf(place).length === 1);
}

const tools = (transfer) => [
  html("span.away", link(transfer.uploader.page, "Go to its page")),
  button("button.quiet", "Dismiss", () => dismiss(transfer)),
];

function showRefusal(transfer, problem) {
  const { file, statusBox } = transfer;
  const isOfContent = [400, 409, 413, 415, 422].includes(problem.status);
  const again = (pairs = []) => {
    const { uploader } = transfer;
    const options = withAdvice(uploader.read(), pairs);
    // The same bytes, read the same way, would be refused again: the user must have corrected the file.
    const isFutile = isOfContent && JSON.stringify(options) === JSON.stringify(transfer.options);
    uploader.resend(isFutile ? null : file, options, () => dismiss(transfer));
  };
  const advice = remedies({ verb: "Upload with", options: transfer.uploader.options, apply: again });
  transfer.state = "refused";
  if (isOfContent) transfer.uploader.showOptions();
  fill(
    statusBox,
    failure(problem, advice(problem.message)),
    html(
      "div.row",
      html("strong.small", file.name),
      button("button.remedies", "Upload it again", () => again()),
      tools(transfer),
    ),
  );
}

addEventListener("beforeunload", (event) => {
  if ([...transfers].some(({ state }) => state === "open")) event.preventDefault();
});
