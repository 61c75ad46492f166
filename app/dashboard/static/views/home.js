// The first page: drop a file, or pick a matrix that is already stored.

import * as api from "../api.js";
import { fill, html } from "../dom.js";
import { count, percent, when } from "../format.js";
import { sampleFile } from "../sample.js";
import { attempt, card, empty, filledIn, go, input, link, more, select, table } from "../widgets.js";

const LONGEST_STEM = 60;
const AUTOMATIC = ["", "Automatic"];

export async function homeView(signal) {
  const matrices = await api.all("v1/matrices", {}, signal);
  const pitch = html(
    "div.stack",
    html("h1", "Fill in the blanks of a sparse matrix"),
    html(
      "p.soft",
      "Ratings, response times, survey answers: give it the entries that you know, and it estimates the rest.",
    ),
    html(
      "ol.steps",
      html("li", html("strong", "Upload"), " a file as it is, and check how it was read."),
      html("li", html("strong", "Train"), " a model, and see how far it beats plain averages."),
      html("li", html("strong", "Predict"), ", recommend, or download the completed table."),
    ),
  );
  const taken = new Set(matrices.map((matrix) => matrix.name));
  return [
    html("div.welcome", pitch, uploader(taken, signal)),
    card({ title: "Matrices" }, listing(matrices)),
  ];
}

function listing(matrices) {
  if (!matrices.length) return empty("No matrices yet", "Upload a file, or try the synthetic sample.");
  const columns = [
    ["Name", (matrix) => link(`matrices/${matrix.name}`, matrix.name), ".text"],
    ["Rows", (matrix) => count(matrix.rows), ".end.wide-only"],
    ["Columns", (matrix) => count(matrix.columns), ".end.wide-only"],
    ["Entries", (matrix) => count(matrix.entries), ".end"],
    ["Known", (matrix) => percent(matrix.density), ".end"],
    ["Stored", (matrix) => when(matrix.created_at), ".end.soft.wide-only"],
  ];
  return table("Matrices", columns, matrices);
}

function freeName(file, taken) {
  const letters = file.name
    .replace(/(\.[a-z]\w{1,6})?(\.(gz|bz2|xz|zst|zip))?$/i, "")
    .normalize("NFKD")
    .replace(/\p{M}/gu, "");
  const stem =
    letters
      .replace(/[^\w.-]+/g, "-")
      .replace(/^[._-]+|[._-]+$/g, "")
      .slice(0, LONGEST_STEM) || "matrix";
  let name = stem;
  for (let n = 2; taken.has(name); n++) name = `${stem}-${n}`;
  return name;
}

function readingOptions() {
  const automatic = { placeholder: "Automatic" };
  return more(
    "Name and reading options",
    input("Name", "name", { placeholder: "From the file" }),
    select("Layout", "layout", [AUTOMATIC, ["triples", "Triples"], ["grid", "Grid"], ["lists", "Lists"]]),
    select("Header", "header", [AUTOMATIC, ["true", "Yes"], ["false", "No"]]),
    input("Format", "format", automatic),
    input("Delimiter", "delimiter", automatic),
    select("Decimal", "decimal", [AUTOMATIC, [".", "Point"], [",", "Comma"]]),
    input("Encoding", "encoding", automatic),
    input("Row field", "row_field", automatic),
    input("Column field", "column_field", automatic),
    input("Value field", "value_field", { placeholder: "Automatic, or none" }),
    input("Id field", "id_field", automatic),
    input("Ignore fields", "ignore_fields", { placeholder: "notes; date" }),
    input("Missing", "missing", { placeholder: "99; -1" }),
    select("Duplicates", "duplicates", [
      ["", "Keep the last"],
      ["first", "Keep the first"],
      ["mean", "Average"],
      ["sum", "Add up"],
      ["error", "Refuse"],
    ]),
    select("On bad line", "on_bad_line", [
      ["", "Refuse the file"],
      ["skip", "Skip the line"],
    ]),
    input("Member of a zip", "member", automatic),
    input("Sheet", "sheet", automatic),
  );
}

function uploader(taken, signal) {
  const outcome = html("div.stack");
  const retry = html("div.row", { hidden: true });
  const options = readingOptions();
  const picker = html("input", { type: "file", hidden: true });
  const choose = html("button.primary", { type: "button", onclick: () => picker.click() }, "Choose a file");
  const sample = html(
    "button",
    { type: "button", onclick: () => send(sampleFile()) },
    "Try a synthetic sample",
  );
  const zone = html(
    "div.drop",
    html("img", { src: "static/logo.svg", alt: "", width: 40, height: 40 }),
    html("h2", "Drop a file here"),
    html(
      "p.soft.small",
      "Triples or a grid, in CSV, Excel, JSON, Parquet, Matrix Market or SciPy form, compressed or not",
    ),
    html("div.row", choose, sample),
  );
  const form = html(
    "form.card",
    { "aria-label": "Upload", onsubmit: (event) => event.preventDefault() },
    zone,
    picker,
    outcome,
    options,
    retry,
  );

  const send = (file) =>
    attempt(choose, outcome, async () => {
      const bar = html("progress", { "aria-label": "Upload" });
      const status = html("p.small", { role: "status" }, `Sending ${file.name}…`);
      fill(outcome, status, bar);
      const query = { name: freeName(file, taken), ...filledIn(form) };
      for (const name of ["missing", "ignore_fields"])
        query[name] = query[name]?.split(";").map((part) => part.trim());
      const onProgress = (share) => {
        bar.value = share;
        if (share < 1) return;
        bar.removeAttribute("value");
        status.textContent = `Reading ${file.name}…`;
      };
      try {
        const matrix = await api.upload("v1/matrices", query, file, onProgress);
        if (!signal.aborted) go(`matrices/${matrix.name}`);
      } catch (problem) {
        // A refusal names the option that settles it, so put the options and the file within reach.
        options.open ||= [409, 422].includes(problem.status);
        fill(retry, html("button", { type: "button", onclick: () => send(file) }, "Upload it again")).hidden =
          false;
        throw problem;
      }
    });

  picker.onchange = () => {
    if (picker.files.length) send(picker.files[0]);
    picker.value = "";
  };
  zone.ondragover = () => zone.classList.add("over");
  zone.ondragleave = () => zone.classList.remove("over");
  zone.ondrop = (event) => {
    zone.classList.remove("over");
    if (event.dataTransfer.files.length) send(event.dataTransfer.files[0]);
  };
  return form;
}
