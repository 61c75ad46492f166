// Erasing ids from a matrix, from its past and from its models.

import * as api from "../../api.js";
import { html } from "../../dom.js";
import { plural } from "../../format.js";
import { confirmed, field, form } from "../../forms.js";
import { go } from "../../navigation.js";
import { card, notice, userText } from "../../widgets.js";

const SIDES = ["row", "column"];
const MOST_NAMED = 10;

export function erasing({ name }) {
  async function erase(given) {
    // An id may hold any mark but a line break, and one that was cut in two would not be erased.
    const [rows, columns] = SIDES.map((side) => given[side]?.match(/\S(.*\S)?/g) ?? []);
    const ids = [...rows, ...columns];
    if (!ids.length) return notice("warning", "Nothing to erase", "Give an id.");
    const amounts = [rows, columns].flatMap((own, i) => (own.length ? plural(own.length, SIDES[i]) : []));
    const consequence = [
      ids.slice(0, MOST_NAMED).map((id) => ["“", userText(id), "” "]),
      ids.length > MOST_NAMED && "and the others ",
      "will be gone for good. So will every revision and version that has them, even a pinned one.",
    ];
    if (!(await confirmed(`Erase ${amounts.join(" and ")}?`, "Erase", consequence))) return;
    const job = await api.post(`v1/matrices/${name}/erase`, { whole_rows: rows, whole_columns: columns });
    go(`jobs/${job.id}`);
  }
  const box = (side) =>
    field(`Ids of ${side}s, one a line`, html("textarea", { name: side, spellcheck: "false" }));
  const remark =
    "Takes ids out of the matrix, its past and its models. Live versions are trained again without them.";
  return card(
    { title: "Erase", remark },
    html("details", html("summary", "Choose ids"), form("Erase", html("div.fields", SIDES.map(box)), erase)),
  );
}
