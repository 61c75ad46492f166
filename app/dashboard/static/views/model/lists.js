// Recommendations and neighbours, with titles, filters and reasons.

import * as api from "../../api.js";
import { html } from "../../dom.js";
import { telling, words } from "../../format.js";
import { input, itemsOf, offer, question, select, toggle } from "../../forms.js";
import { hasValues, rankerHasFactors } from "../../scores.js";
import { card, empty, notice, table, userText, warnings } from "../../widgets.js";
import { identified, otherMatches } from "./catalogue.js";
import { filters } from "./filters.js";
import { caveats } from "./predict.js";

const USUAL_LENGTH = 10;
const ATTRIBUTES_SHOWN = 2;
const SIDES = ["row", "column"];
const QUESTIONS = [
  { label: "Columns for a row", route: "recommend", subject: "row", listed: "column" },
  { label: "Columns for a visitor", route: "recommend", listed: "column" },
  { label: "Rows for a column", route: "recommend", subject: "column", listed: "row" },
  { label: "Columns like a column", route: "similar", subject: "column", listed: "column" },
  { label: "Rows like a row", route: "similar", subject: "row", listed: "row" },
];

/** With no factors, a ranker tells like columns by their links, and like rows not at all. */
const rankerAnswers = (version, { route, listed }) =>
  route === "recommend" ||
  rankerHasFactors(version) ||
  (listed === "column" && version.ranking?.algorithm !== "popular");

/** `ids` are the ones to suggest, and `recheck()` brings the page up to date. */
export async function listing({ version, matrix, catalogue, ids, limits, recheck }, signal) {
  const narrowing = {};
  for (const side of SIDES) {
    const path = `v1/matrices/${matrix}/attributes/${side}s`;
    const described = matrix && catalogue.outlines(side).length ? await api.find(path, {}, signal) : null;
    narrowing[side] = filters(catalogue, side, described?.fields);
  }
  const answerable = QUESTIONS.filter((one) => hasValues(version) || rankerAnswers(version, one));
  const questions = select(
    "List",
    "question",
    answerable.map(({ label }) => [label, label]),
  );
  questions.classList.add("double");
  const posed = (label) => QUESTIONS.find((one) => one.label === label);
  const subjects = SIDES.map((side) =>
    input(`For the ${side}`, side, { required: true, value: ids[side], placeholder: "An id or a title" }),
  );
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
  const history = input("Has just chosen", "history", {
    placeholder: `Ids or titles, oldest first${hasValues(version) ? ", or with values: a = 5; b = 2" : ""}`,
  });
  const repeats = html("div", toggle("Also list what it has already", { name: "repeats" }));
  const folded = html("details", html("summary", "Filters"), narrowing.row.fields, narrowing.column.fields);
  function pose({ route, subject, listed }) {
    SIDES.forEach((side, i) => {
      offer(subjects[i], side === subject);
      offer(narrowing[side].fields, side === listed);
    });
    offer(order, route === "recommend" && hasValues(version));
    offer(history, route === "recommend" && listed === "column");
    offer(repeats, route === "recommend");
    folded.hidden = narrowing[listed].isEmpty;
  }
  questions.onchange = ({ target }) => pose(posed(target.value));
  pose(QUESTIONS[0]);

  async function list(given) {
    const asked = posed(given.question);
    const { route, subject: side, listed } = asked;
    const subject = side && (await catalogue.identify(side, given[side]));
    const chosen = await choicesOf(given.history, catalogue, hasValues(version));
    const [plain, valued] = [false, true].map((has) => chosen.filter((one) => "value" in one === has));
    const shown = worthShowing(catalogue, listed);
    const answer = await api.post(`v1/models/${version.model}/${route}`, {
      ...(side && { [side]: subject.id }),
      ...(plain.length && { history: plain.map(({ id }) => id) }),
      ...(valued.length && { known: Object.fromEntries(valued.map(({ id, value }) => [id, value])) }),
      ...(await narrowing[listed].read(given)),
      ...(route === "recommend" && { explain: true, exclude_known: !given.repeats, order: given.order }),
      ...((given.order || !rankerAnswers(version, asked)) && { by: "value" }),
      n: given.n,
      include: [shown.title, ...shown.others].filter(Boolean),
    });
    const after = chosen
      .filter(({ isKnown }) => isKnown)
      .map((one, i) => [i ? ", " : ", after ", identified(one)]);
    const unknown = chosen.filter(({ isKnown }) => !isKnown).map(({ id }) => id);
    return [
      html(
        "p.small",
        route === "similar" ? "Like " : "For ",
        side ? identified(subject) : "a visitor",
        after,
        `, from version ${answer.version}`,
      ),
      [subject, ...chosen].filter(Boolean).map(otherMatches),
      unknown.length > 0 && notice("warning", "Not found", userText(unknown.join("; "))),
      side ? caveats(answer) : warnings(answer.warnings),
      answer.items.length
        ? itemsTable(answer.items, asked, shown)
        : empty("Nothing to list", `Every ${listed} is already known, or is filtered out.`),
    ];
  }
  // The attributes may have changed since the last poll. If so, this form is made anew and sent again.
  const ask = (given) =>
    catalogue.allowed(() => list(given)).catch((problem) => recheck().then(() => Promise.reject(problem)));
  const remark = version.ranking
    ? "The higher its score, the likelier something is to be chosen."
    : "The best of the cells that are still blank. For what is likely to be chosen, train for recommendations.";
  const fields = [html("div.fields", questions, subjects, length, order), history, repeats, folded];
  return card({ title: "Recommend", remark }, question("Recommend", fields, ask));
}

/** The columns of a typed history, each with any value that follows an equals sign. */
async function choicesOf(text, catalogue, takesValues) {
  async function read(item) {
    const [, name, value] = (takesValues && item.match(/^([^=]+?)\s*=\s*(-?\d*\.?\d+)$/)) || [null, item];
    return { ...(await catalogue.identify("column", name)), ...(value && { value: Number(value) }) };
  }
  return Promise.all((await itemsOf(text, async (whole) => (await read(whole)).isKnown)).map(read));
}

function worthShowing(catalogue, side) {
  const title = catalogue.titleOf(side);
  const others = catalogue.visible(side).filter(({ name, kind }) => name !== title && kind !== "label");
  return { title, others: others.slice(0, ATTRIBUTES_SHOWN).map(({ name }) => name) };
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
