// Filling in an uploaded table, and showing the error of each field.

import { remedies } from "../../advice.js";
import * as api from "../../api.js";
import { html } from "../../dom.js";
import { fileUploader } from "../../files/uploader.js";
import { TABLE_OPTIONS, withAdvice } from "../../files/options.js";
import { lastFile } from "../../files/storing.js";
import { count, percent, plural, telling } from "../../format.js";
import { button, input, kept, select, toggle } from "../../forms.js";
import { gainText } from "../../scores.js";
import { card, notice, table, userText, warnings } from "../../widgets.js";

const INTERVAL = 0.9;
const FORMATS = [
  ["", "As it came"],
  ["csv", "CSV"],
  ["xlsx", "Excel"],
  ["parquet", "Parquet"],
];

export function filling(signal, name, matrix, isTable) {
  async function send(file, options, onProgress) {
    const query = { ...options, interval: options.interval && INTERVAL };
    const { blob, header } = await api.exchange("POST", `v1/models/${name}/fill`, query, file, onProgress);
    const [, stem, ending] = file.name.match(/^(.*?)(\.\w+)?(\.(gz|bz2|xz|zst|zip))?$/i);
    const saved = `${stem}-filled${options.to ? `.${options.to}` : (ending ?? ".csv")}`;
    api.save(blob, saved);
    return { saved, header, options };
  }
  function describe({ saved, header, options }, file) {
    const [filled, blank] = ["X-Filled", "X-Left-Blank"].map((name) => Number(header(name)));
    const apply = (advice) => uploader.resend(file, withAdvice(options, advice));
    return [
      notice(
        "info",
        `Filled ${plural(filled, "blank")}`,
        `Saved as ${saved}.`,
        options.draws &&
          ` It has ${plural(options.draws, "copy", "copies")} of the table, numbered under draw.`,
        blank > 0 && ` ${count(blank)} could not be filled.`,
      ),
      warnings(
        JSON.parse(header("X-Warnings") ?? "[]"),
        remedies({ verb: "Fill again with", options: TABLE_OPTIONS, apply }),
      ),
    ];
  }
  const held = lastFile(matrix)?.isWide && lastFile(matrix);
  const uploader = fileUploader(
    signal,
    { place: `filling by ${name}`, page: `models/${name}`, options: TABLE_OPTIONS, send, describe },
    {
      label: "Fill in a table",
      fields: [
        html(
          "div.fields",
          select("Give it back", "to", FORMATS),
          input("Random draws", "draws", { type: "number", min: 1, placeholder: "None" }),
          input("Their seed", "seed", { type: "number", min: 0, placeholder: "0" }),
        ),
        toggle("Add how sure each fill is", { name: "interval" }),
      ],
      choose: held ? "Choose another table" : "Choose a table",
      main:
        held &&
        button("button.primary", `Fill in ${held.file.name}`, () =>
          uploader.resend(held.file, { ...held.options, ...uploader.read() }),
        ),
    },
  );
  const suitable = isTable ? "these fields" : "a field for each column";
  const remark = `Any table with ${suitable}, new lines too. It comes back with its blanks filled.`;
  return card({ title: "Fill in a table", remark }, kept("Fill", uploader.form));
}

export function fieldErrors({ fields }) {
  function figure(name) {
    return (field) => {
      if (field[name] == null) return "–";
      return field.kind === "category"
        ? percent(field[name], 3)
        : telling([field.error, field.baseline])(field[name]);
    };
  }
  const gain = ({ error, baseline }) =>
    gainText({ gain: baseline ? 1 - error / baseline : null, metric: "rmse" });
  const columns = [
    ["Field", (field) => userText(field.name), ".text"],
    ["Error", figure("error"), ".end"],
    ["The mean's", figure("baseline"), ".end.soft"],
    ["Against it", gain, ".end.wrapping"],
  ];
  const remark =
    "A number's RMSE in its own units, beside the mean's. A category's share wrong, beside its commonest level's.";
  return card({ title: "Error of each field", remark }, table("Error of each field", columns, fields));
}
