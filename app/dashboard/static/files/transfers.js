// Files on their way to the service, one at a time. Each has a slip that tells how it fares, and outlives
// its page: a slip lies on the desk that sent it, or in the page's tray while that desk is out of sight.

import { remedies } from "../advice.js";
import { fill, html } from "../dom.js";
import { button } from "../forms.js";
import { failure, link } from "../widgets.js";
import { withAdvice } from "./options.js";

const transfers = new Set();
const desks = new Map();
let queue = Promise.resolve();

const transfersOf = (place) => [...transfers].filter(({ desk }) => desk.place === place);

function dismiss(transfer) {
  transfers.delete(transfer);
  transfer.slip.remove();
}

/** A desk takes over the slips of an earlier one of the same `place`. `desk.js` makes them. */
export function openDesk(desk, signal) {
  if (signal.aborted) return;
  desks.set(desk.place, desk);
  for (const transfer of transfersOf(desk.place)) {
    transfer.desk = desk;
    desk.slips.append(transfer.slip);
    if (transfer.state !== "refused") continue;
    desk.write(transfer.options);
    desk.showOptions();
  }
  signal.addEventListener("abort", () => {
    desks.delete(desk.place);
    for (const transfer of transfersOf(desk.place)) {
      if (transfer.state === "done") dismiss(transfer);
      else document.getElementById("tray").append(transfer.slip);
    }
  });
}

export function start(desk, file, options) {
  for (const old of transfersOf(desk.place)) {
    if (old.state === "done" || (old.state === "refused" && old.file.name === file.name)) dismiss(old);
  }
  const slip = html("div.stack", html("p.small", { role: "status" }, `${file.name} is waiting its turn.`));
  const transfer = { desk, file, options, slip, state: "open" };
  transfers.add(transfer);
  desk.slips.append(slip);
  queue = queue.then(() => carryOut(transfer).catch((problem) => showRefusal(transfer, problem)));
}

async function carryOut(transfer) {
  const { file, options, slip } = transfer;
  const bar = html("progress", { "aria-label": "Upload" });
  const status = html("p.small", { role: "status" }, `Sending ${file.name}…`);
  fill(slip, status, bar);
  const result = await transfer.desk.send(file, options, (share) => {
    bar.value = share;
    if (share < 1) return;
    bar.removeAttribute("value");
    status.textContent = `Reading ${file.name}…`;
  });
  if (!result) return dismiss(transfer);
  const { desk } = transfer;
  transfer.state = "done";
  const isAlone = transfersOf(desk.place).length === 1;
  fill(slip, desk.describe(result, file), html("div.row.away", tools(transfer)));
  if (desks.has(desk.place)) desk.done?.(result, isAlone);
}

const tools = (transfer) => [
  html("span.away", link(transfer.desk.page, "Go to its page")),
  button("button.quiet", "Dismiss", () => dismiss(transfer)),
];

function showRefusal(transfer, problem) {
  const { file, slip } = transfer;
  const isOfContent = [400, 409, 413, 415, 422].includes(problem.status);
  const again = (pairs = []) => {
    const { desk } = transfer;
    const options = withAdvice(desk.read(), pairs);
    // The same bytes, read the same way, would be refused again: the user must have corrected the file.
    const isFutile = isOfContent && JSON.stringify(options) === JSON.stringify(transfer.options);
    desk.resend(isFutile ? null : file, options, () => dismiss(transfer));
  };
  const advice = remedies({ verb: "Upload with", options: transfer.desk.options, apply: again });
  transfer.state = "refused";
  if (isOfContent) transfer.desk.showOptions();
  fill(
    slip,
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
