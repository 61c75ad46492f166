// The forms that refine a model, and that keep it up to date with its matrix.

import * as api from "../../api.js";
import { fill, html } from "../../dom.js";
import { entries } from "../../files/storing.js";
import { plural } from "../../format.js";
import { action, form, input, select, toggle } from "../../forms.js";
import { go } from "../../navigation.js";
import { card } from "../../widgets.js";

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
    form("Refine", fields, (recipe) => start(name, "refine", recipe)),
  );
}

export function following({ name, follow: stored }) {
  const path = `v1/models/${name}/follow`;
  const [status, outcome] = [html("span", { role: "status" }), html("div.stack")];
  const after = stored?.update_after;
  const bound = (label, name, value, bounds) =>
    input(label, name, { type: "number", placeholder: "Never", value, ...bounds });
  const fields = [
    toggle("Count new entries in answers at once", { name: "counts", checked: stored?.entries }),
    html(
      "div.fields",
      bound("Update after so many entries", "amount", after?.entries, { min: 1 }),
      bound("Or after so many minutes", "minutes", after?.seconds && after.seconds / 60, {
        min: 0,
        step: "any",
      }),
    ),
  ];
  async function save({ counts = false, amount, minutes }) {
    const bounds = amount || minutes ? { entries: amount, seconds: minutes && 60 * minutes } : undefined;
    if (counts || bounds)
      return void fill(status, followText(await api.put(path, { entries: counts, update_after: bounds })));
    if ((await api.get(`v1/models/${name}`)).follow) await api.remove(path);
    fill(status, followText(null));
  }
  const update = action("button", "Update now", outcome, () => start(name, "update", {}));
  fill(status, followText(stored));
  return card({ title: "Follow the matrix", remark: status }, form("Save", fields, save, update), outcome);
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
