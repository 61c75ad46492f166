// Recommendations and neighbours, with titles, filters and reasons.

import * as api from "../../api.js";
import { fill, html } from "../../dom.js";
import { telling, words } from "../../format.js";
import { form, input, select } from "../../forms.js";
import { hasValues } from "../../scores.js";
import { card, empty, table, userText } from "../../widgets.js";
import { filters } from "./filters.js";
import { caveats } from "./predict.js";

const USUAL_LENGTH = 10;
const ATTRIBUTES_SHOWN = 2;
const QUESTIONS = [
  { label: "Columns for a row", route: "recommend", subject: "row", listed: "column" },
  { label: "Rows for a column", route: "recommend", subject: "column", listed: "row" },
  { label: "Columns like a column", route: "similar", subject: "column", listed: "column" },
  { label: "Rows like a row", route: "similar", subject: "row", listed: "row" },
];

export async function listing(version, matrix, ids, limits, signal) {
  const outlines = (side) => version.attributes[`${side}s`] ?? [];
  async function filtersOf(side) {
    const path = `v1/matrices/${matrix}/attributes/${side}s`;
    const described = matrix && outlines(side).length ? await api.find(path, {}, signal) : null;
    return filters(outlines(side), described?.fields);
  }
  const narrowing = { row: await filtersOf("row"), column: await filtersOf("column") };
  const questions = select(
    "List",
    "question",
    QUESTIONS.map(({ label }, i) => [i, label]),
  );
  const [subject, filterFields] = [input("", "subject", { required: true }), html("div.fields")];
  const length = input("How many", "n", {
    type: "number",
    min: 1,
    max: limits.max_n,
    value: Math.min(USUAL_LENGTH, limits.max_n),
  });
  const order = select("Best is", "order", [
    ...(version.ranking ? [["", "Most relevant"]] : []),
    ["highest", "Highest"],
    ["lowest", "Lowest"],
  ]);
  const folded = html("details", html("summary", "Filters"), filterFields);
  function pose({ route, subject: side, listed }) {
    subject.querySelector("label").textContent = `For the ${side}`;
    subject.querySelector("input").value = ids[side] ?? "";
    order.hidden = route === "similar" || !hasValues(version);
    folded.hidden = !fill(filterFields, narrowing[listed].fields).hasChildNodes();
  }
  questions.onchange = ({ target }) => pose(QUESTIONS[target.value]);
  pose(QUESTIONS[0]);

  /** A page cannot tell a read key from a write key until it is refused a private attribute. */
  async function ask(given) {
    const all = outlines(QUESTIONS[given.question].listed);
    try {
      return await list(given, worthShowing(all));
    } catch (problem) {
      if (problem.code !== "private_attribute") throw problem;
      return list(given, worthShowing(all.filter((field) => field.public)));
    }
  }
  async function list(given, shown) {
    const question = QUESTIONS[given.question];
    const ordering = !order.hidden && given.order && { order: given.order, by: "value" };
    const answer = await api.post(`v1/models/${version.model}/${question.route}`, {
      [question.subject]: given.subject,
      n: given.n,
      where: narrowing[question.listed].where(given),
      include: [shown.title, ...shown.others].filter(Boolean),
      ...(question.route === "recommend" && { explain: true, ...ordering }),
    });
    const none = empty("Nothing to list", `Every ${question.listed} is already known, or is filtered out.`);
    return [caveats(answer), answer.items.length ? itemsTable(answer.items, question, shown) : none];
  }
  const remark = version.ranking
    ? "The higher its score, the likelier something is to be chosen."
    : "The best of the cells that are still blank. For what is likely to be chosen, train for recommendations.";
  const fields = [html("div.fields", questions, subject, length, order), folded];
  return card({ title: "Recommend", remark }, form("Recommend", fields, ask));
}

function worthShowing(outlines) {
  const labels = outlines.filter(({ kind }) => kind === "label");
  const title = outlines.find(({ name }) => /^(title|name)$/i.test(name)) ?? labels[0];
  const others = outlines.filter((field) => field !== title && field.kind !== "label");
  return { title: title?.name, others: others.slice(0, ATTRIBUTES_SHOWN).map(({ name }) => name) };
}

function itemsTable(items, { route, listed }, { title, others }) {
  const named = (item) => userText((title && item.attributes[title]) ?? item.id);
  const attribute = (item, name) => [item.attributes[name] ?? []].flat().join(", ");
  function about(item) {
    const details = [
      title && item.attributes[title] != null && `id ${item.id}`,
      ...others.map((name) => attribute(item, name)),
    ];
    const reasons = item.because?.map((reason, i) => [i > 0 && "; ", named(reason)]);
    return [
      html("strong", named(item)),
      " ",
      html("span.soft.small", userText(details.filter(Boolean).join(" · "))),
      reasons?.length > 0 && html("p.soft.small", "Because of ", reasons),
    ];
  }
  function figure(label, name, room = "") {
    const text = telling(items.map((item) => item[name]));
    return name in items[0] && [label, (item) => text(item[name]), `.end${room}`];
  }
  const columns = [
    ["#", (_, index) => index + 1, ".soft.wide-only"],
    [words(listed), about, ".text"],
    ...(route === "similar"
      ? [figure("Likeness", "value")]
      : [figure("Score", "score", "value" in items[0] ? ".wide-only" : ""), figure("Estimate", "value")]),
  ];
  return table("Recommendations", columns, items);
}
