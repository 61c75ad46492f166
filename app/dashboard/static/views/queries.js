// Trying a model: one prediction, or a list of recommendations.

import * as api from "../api.js";
import { html } from "../dom.js";
import { number, percent } from "../format.js";
import { card, empty, form, input, notice, select, table } from "../widgets.js";

const INTERVAL = 0.9;
const RECOMMENDATIONS = 5;
const FALLBACKS = {
  row_bias: "The model has not seen this column, so the answer rests on the row alone.",
  column_bias: "The model has not seen this row, so the answer rests on the column alone.",
  global_mean: "The model has seen neither this row nor this column, so this is the overall mean.",
  attributes: "The model has seen no entry of this row or column, so the answer rests on its attributes.",
  popular: "The ranker has nothing personal to go on, so it lists the most popular.",
};

const fallback = ({ basis }) =>
  basis in FALLBACKS && notice("warning", /bias|mean/.test(basis) ? "Unknown id" : "Note", FALLBACKS[basis]);
const id = (text) => html("strong", html("bdi", text));

/** A row and a column to start the forms with. The API lists no ids, but it ranks them for a stranger. */
export async function someIds(path, version) {
  async function middling(side) {
    const { items } = await api.post(`${path}/recommend`, {
      [side]: `stranger ${Math.random()}`,
      n: 500,
      version,
    });
    return items[Math.floor(items.length / 2)]?.id;
  }
  const [row, column] = await Promise.all(["column", "row"].map((side) => middling(side).catch(() => "")));
  return { row, column };
}

export function predicting(path, ids) {
  const fields = html(
    "div.fields",
    input("Row", "row", { required: true, value: ids.row }),
    input("Column", "column", { required: true, value: ids.column }),
  );
  async function predict(pair) {
    const answer = await api.get(`${path}/predict`, { ...pair, interval: INTERVAL });
    Object.assign(ids, pair);
    const bounds = `${percent(INTERVAL)} interval: ${number(answer.lower, 3)} to ${number(answer.upper, 3)}, from version ${answer.version}`;
    const shown = html(
      "div.answer",
      html("p", id(answer.row), " × ", id(answer.column)),
      html("output", number(answer.value)),
      html("p.soft.small", bounds),
    );
    return [shown, fallback(answer)];
  }
  return card(
    { title: "Predict", remark: "The estimate for one cell, and how sure it is." },
    form("Predict", fields, predict),
  );
}

export function recommending(path, ids, { ranking: hasRanker, attributes }, hasValues) {
  const subject = input("For the row", "id", { required: true, value: ids.row });
  const sides = select("Rank", "side", [
    ["row", "Columns"],
    ["column", "Rows"],
  ]);
  const order = select("Best is", "order", [
    ...(hasRanker ? [["", "Most relevant"]] : []),
    ["highest", "Highest"],
    ["lowest", "Lowest"],
  ]);
  sides.onchange = ({ target }) => {
    subject.querySelector("label").textContent = `For the ${target.value}`;
    subject.querySelector("input").value = ids[target.value] ?? "";
  };
  async function recommend({ side, id: text, order }) {
    const title = attributes[side === "row" ? "columns" : "rows"]?.find(({ kind }) => kind === "label")?.name;
    const question = { [side]: text, order, by: order && "value", n: RECOMMENDATIONS };
    const answer = await api.post(`${path}/recommend`, { ...question, include: title && [title] });
    const columns = [
      ["#", (_, index) => index + 1, ".soft"],
      [side === "row" ? "Column" : "Row", (item) => html("bdi", item.id), ".text"],
      title && [title, (item) => html("bdi", item.attributes[title] ?? ""), ".text"],
      !order && ["Score", (item) => number(item.score), ".end"],
      hasValues && ["Estimate", (item) => number(item.value), ".end"],
    ];
    const none = empty("Nothing to recommend", `Every entry of this ${side} is already known.`);
    return [fallback(answer), answer.items.length ? table("Recommendations", columns, answer.items) : none];
  }
  const remark = hasRanker
    ? "The higher its score, the likelier something is to be chosen."
    : "The best of the cells that are still blank. For what is likely to be chosen, train with a ranker.";
  return card(
    { title: "Recommend", remark },
    form("Recommend", html("div.fields", sides, subject, hasValues && order), recommend),
  );
}
