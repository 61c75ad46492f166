// The forms that refine a model, and that keep it up to date with its matrix.

import * as api from "../../api.js";
import { fill, html } from "../../dom.js";
import { entries } from "../../files/storing.js";
import { plural } from "../../format.js";
import { action, fillIn, form, input, kept, select, toggle } from "../../forms.js";
import { go } from "../../navigation.js";
import { card, link, notice, warnings } from "../../widgets.js";

const start = async (name, kind, recipe) =>
  go(`jobs/${(await api.post(`v1/models/${name}/${kind}`, recipe)).id}`);

export function refining(name, { refiners, metrics }) {
  const fields = html(
    "div.fields",
    select("Refine with", "algorithm", refiners),
    select("To lower", "metric", metrics),
  );
  return card(
    { title: "Refine", remark: "Makes a new version only if it lowers the validation error." },
    kept(
      "Refine",
      form("Refine", fields, (recipe) => start(name, "refine", recipe)),
    ),
  );
}

const settingsOf = (follow) => ({
  counts: follow?.entries ?? false,
  amount: follow?.update_after?.entries,
  seconds: follow?.update_after?.seconds,
});

/** `show(model, state)` keeps the card up to date, and `apply(change)` makes a change between the page's polls. */
export function following(name, apply) {
  const path = `v1/models/${name}`;
  const [status, notes, outcome] = [html("span", { role: "status" }), html("div.stack"), html("div.stack")];
  // Only what the user has changed is theirs. The rest is as the service has it, whoever set it.
  const edited = new Set();
  let shown = null;
  const bound = (label, name, bounds) =>
    input(label, name, { type: "number", placeholder: "Never", ...bounds });
  const fields = [
    toggle("Count new entries in answers at once", { name: "counts" }),
    html(
      "div.fields",
      bound("Update after so many entries", "amount", { min: 1 }),
      bound("Or after so many minutes", "minutes", { min: 0, step: "any" }),
    ),
  ];
  async function save(given) {
    const { follow } = await api.get(path);
    const settings = settingsOf(follow);
    if (edited.has("counts")) settings.counts = Boolean(given.counts);
    if (edited.has("amount")) settings.amount = given.amount;
    if (edited.has("minutes")) settings.seconds = 60 * given.minutes || null;
    const { counts, amount, seconds } = settings;
    const bounds = amount || seconds ? { entries: amount, seconds } : undefined;
    if (counts || bounds) await api.put(`${path}/follow`, { entries: counts, update_after: bounds });
    else if (follow) await api.remove(`${path}/follow`);
    edited.clear();
  }
  const element = form(
    "Save",
    fields,
    (given) => apply(() => save(given)),
    action("button", "Update now", outcome, () => start(name, "update", {})),
  );
  element.oninput = ({ target }) => edited.add(target.name);

  function show({ follow, pinned, live_version: live }, state) {
    const found = JSON.stringify([follow, pinned, live, state, edited.size]);
    if (found === shown) return;
    shown = found;
    const { counts, amount, seconds } = settingsOf(follow);
    const values = Object.entries({ counts, amount: amount ?? "", minutes: seconds ? seconds / 60 : "" });
    fillIn(element, Object.fromEntries(values.filter(([name]) => !edited.has(name))));
    fill(status, followText(follow));
    fill(
      notes,
      pinned &&
        notice("warning", "Pinned", `No update is queued or goes live while version ${live} is pinned.`),
      warnings(state?.warnings.filter(({ code }) => code !== "model_pinned")),
      state?.new_entries != null &&
        html(
          "p.small",
          `Changed since version ${live}: ${entries(state.new_entries)}. `,
          state.last_update && link(`jobs/${state.last_update}`, "Its last update"),
        ),
    );
  }
  return { card: card({ title: "Follow the matrix", remark: status }, notes, element, outcome), show };
}

function followText(follow) {
  const after = follow?.update_after;
  const bounds = [
    after?.entries && entries(after.entries),
    after?.seconds && plural(after.seconds / 60, "minute"),
  ];
  const habits = [
    follow?.entries && "counts new entries at once",
    after && `updates itself after ${bounds.filter(Boolean).join(" or ")}`,
  ];
  return habits.some(Boolean)
    ? `It ${habits.filter(Boolean).join(", and ")}.`
    : "It stays as it is until you update it.";
}
