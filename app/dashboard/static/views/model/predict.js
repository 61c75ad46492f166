// One prediction.

import * as api from "../../api.js";
import { html } from "../../dom.js";
import { percent, telling } from "../../format.js";
import { input, question } from "../../forms.js";
import { card, notice, warnings } from "../../widgets.js";
import { identified, otherMatches } from "./catalogue.js";

const INTERVAL = 0.9;
const FALLBACKS = {
  row_bias: "The model has not seen this column, so the answer rests on the row alone.",
  column_bias: "The model has not seen this row, so the answer rests on the column alone.",
  global_mean:
    "The model has seen neither this row nor this column, so this is its estimate for any new pair.",
  attributes: "The model has seen no entry of this row or column, so the answer rests on its attributes.",
  popular: "The ranker has nothing personal to go on, so it lists the most popular.",
};

/** What an answer rests on, if not on the model's factors, and its warnings. */
export const caveats = ({ basis, warnings: given }) => [
  basis in FALLBACKS && notice("warning", /bias|mean/.test(basis) ? "Unknown id" : "Note", FALLBACKS[basis]),
  warnings(given),
];

export function predicting({ version: { model: name }, catalogue, ids }) {
  const fields = html(
    "div.fields",
    input("Row", "row", { required: true, value: ids.row }),
    input("Column", "column", { required: true, value: ids.column }),
  );
  async function predict(given) {
    const [row, column] = await Promise.all(
      ["row", "column"].map((side) => catalogue.identify(side, given[side])),
    );
    const pair = { row: row.id, column: column.id };
    const answer = await api.get(`v1/models/${name}/predict`, { ...pair, interval: INTERVAL });
    const { value, lower, upper, version } = answer;
    const text = telling([lower, upper]);
    const shown = html(
      "div.answer",
      html("p", identified(row), " × ", identified(column)),
      html("output", text(value)),
      html(
        "p.soft.small",
        `${percent(INTERVAL)} interval: ${text(lower)} to ${text(upper)}, from version ${version}`,
      ),
    );
    return [shown, [row, column].map(otherMatches), caveats(answer)];
  }
  return card(
    { title: "Predict", remark: "The estimate for one cell, and how sure it is." },
    question("Predict", fields, predict),
  );
}
