// What is known of a matrix's rows and columns beside their entries.

import { remedies } from "../../advice.js";
import * as api from "../../api.js";
import { fill, html } from "../../dom.js";
import { fileUploader } from "../../files/uploader.js";
import { ATTRIBUTE_OPTIONS, withAdvice } from "../../files/options.js";
import { count, plural, range, words } from "../../format.js";
import { action, confirmed, select } from "../../forms.js";
import { card, notice, table, userText, warnings } from "../../widgets.js";

const SIDES = ["columns", "rows"];

export async function attributes(signal, name) {
  const path = (side) => `v1/matrices/${name}/attributes/${side}`;
  const shown = Object.fromEntries(SIDES.map((side) => [side, html("div.stack")]));
  const sent = {};
  async function send(file, { side, method, ...options }, onProgress) {
    const isAgain = sent[side]?.file === file && sent[side].options.method === method;
    if (method === "PUT" && shown[side].hasChildNodes() && !isAgain) {
      const consequence = `Only those in ${file.name} will be left. This cannot be undone.`;
      if (!(await confirmed(`Replace the attributes of the ${side}?`, "Replace", consequence))) return null;
    }
    if (side === "columns") delete options.public;
    const stored = await api.upload(method, path(side), options, file, onProgress);
    sent[side] = { file, options: { side, method, ...options } };
    return stored;
  }
  function show(stored) {
    if (!stored) return;
    const { side } = stored;
    const apply = (advice) =>
      uploader.resend(sent[side]?.file, withAdvice(sent[side]?.options ?? { side }, advice));
    const advice = remedies({ verb: "Read again with", options: ATTRIBUTE_OPTIONS, apply });
    fill(shown[side], description(stored, path(side), shown[side]), warnings(stored.warnings, advice));
  }
  const describe = ({ ids, side }) =>
    notice(
      "info",
      "Stored",
      `Attributes of ${plural(ids, side.slice(0, -1))}. A model gets them when it is next trained or updated.`,
    );
  const fields = html(
    "div.fields",
    select(
      "They describe",
      "side",
      SIDES.map((side) => [side, words(side)]),
    ),
    select("Those stored are", "method", [
      ["PUT", "Replaced"],
      ["POST", "Added to"],
    ]),
    select("Read keys may see rows' fields", "public", [
      ["", "No, or as now"],
      ["true", "Yes"],
      ["false", "No"],
    ]),
  );
  const uploader = fileUploader(
    signal,
    {
      place: `attributes of ${name}`,
      page: `matrices/${name}`,
      options: ATTRIBUTE_OPTIONS,
      onward: { method: "POST" },
      send,
      describe,
      done: show,
    },
    { label: "Upload attributes", fields, choose: "Choose attributes" },
  );
  (await Promise.all(SIDES.map((side) => api.find(path(side), {}, signal)))).forEach(show);
  const remark =
    "A table with a line for each id, such as titles and genres. Models learn from it, and lists show it.";
  return card({ title: "Attributes", remark }, Object.values(shown), uploader.form);
}

function description(
  { matrix, side, matched, unmatched, without_attributes: lacking, fields },
  path,
  holder,
) {
  const outcome = html("div.stack");
  async function drop() {
    const consequence = "Versions that were trained with them keep them.";
    if (!(await confirmed(`Remove the attributes of the ${side}?`, "Remove", consequence))) return;
    await api.remove(path);
    fill(holder);
  }
  const save = () => api.download(path, { format: "csv" }, `${matrix}-${side}.csv`);
  const reach = `${count(matched)} of ${count(matched + lacking)} have them`;
  const others = unmatched > 0 && `, and so do ${plural(unmatched, "id")} with no entries`;
  const columns = [
    ["Field", (field) => userText(field.name)],
    ["Kind", (field) => (field.public ? `${field.kind}, public` : field.kind), ".soft"],
    ["Holds", holdings, ".text"],
    ["Filled", (field) => count(field.filled), ".end.wide-only"],
  ];
  return [
    html(
      "div.heading",
      html("div", html("h3", words(side)), html("p.soft.small", reach, others)),
      html(
        "div.row",
        action("button.quiet", "Download", outcome, save),
        action("button.quiet", "Remove", outcome, drop),
      ),
    ),
    outcome,
    table(`Attributes of ${side}`, columns, fields),
  ];
}

function holdings({ min, max, levels, commonest }) {
  if (min != null) return range(min, max).replaceAll(",", ""); // Most often years.
  if (!commonest.length) return plural(levels, "value");
  const others = levels - commonest.length;
  return [userText(commonest.join(", ")), others > 0 && html("span.soft", ` and ${count(others)} more`)];
}
