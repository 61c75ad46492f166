// The first page: drop a file, or pick a matrix that is already stored.

import * as api from "../api.js";
import { fill, html } from "../dom.js";
import { freeName } from "../files/names.js";
import { fileUploader } from "../files/uploader.js";
import { ENTRY_OPTIONS } from "../files/options.js";
import { ADDING, change, create, describe, entries } from "../files/storing.js";
import { count, percent, when } from "../format.js";
import { button, choices, input, modal } from "../forms.js";
import { go } from "../navigation.js";
import { sampleFile } from "../sample.js";
import { card, empty, link, table } from "../widgets.js";

const CONTENTS = [
  { value: "", title: "Entries", remark: "Ratings, clicks or readings" },
  { value: "table", title: "A table with blanks", remark: "A record a line, to be filled in" },
];

export async function homeView(signal) {
  const list = html("div");
  const relist = async () => fill(list, listing(await api.all("v1/matrices")));
  await relist();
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
      html("li", html("strong", "Predict"), ", recommend, or get your table back filled."),
    ),
  );
  return [
    html("div.welcome", pitch, html("div.card", uploader(signal, relist))),
    card({ title: "Matrices" }, list),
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

async function nameFor(file, matrices) {
  const { name, isWhole } = freeName(file, matrices);
  if (isWhole) return name;
  const pattern = "[A-Za-z0-9][\\w.\\-]{0,63}";
  const field = input("Name of the matrix", "name", { value: name, required: true, pattern });
  const rule = html("p.soft", "A name has Latin letters, digits, dots, hyphens and underscores.");
  const isGiven = await modal(`What should ${file.name} be called?`, "Upload", [rule, field]);
  return isGiven ? field.querySelector("input").value : null;
}

/** Files that come together, under one typed name, have a `mode` from the second on. */
async function send(file, { name: typed, mode, ...options }, onProgress, earlier) {
  const matrices = await api.all("v1/matrices");
  const name = typed ?? (await nameFor(file, matrices));
  if (!name) return null;
  const taken = matrices.find((matrix) => matrix.name === name);
  if (!taken) return create(file, { ...options, name }, onProgress);
  if (typed && mode) return change(name, file, { ...options, mode }, onProgress, earlier);
  const held = entries(taken.entries);
  const modes = choices(
    `What should ${file.name} do?`,
    "mode",
    [
      { value: "append", title: "Add to it", remark: `Its ${held} stay, but for any that the file has too` },
      { value: "replace", title: "Replace it", remark: `Its ${held} go` },
    ],
    "append",
  );
  if (!(await modal(`There is already a matrix ${name}`, "Go ahead", modes)))
    throw new api.Problem(409, { detail: `The name ${name} is taken. Choose another.` });
  return change(
    name,
    file,
    { ...options, mode: modes.querySelector(":checked").value },
    onProgress,
    [],
    true,
  );
}

function uploader(signal, onStored) {
  function done(result, isAlone) {
    if (isAlone) go(`matrices/${result.matrix.name}`, result.before && describe(result));
    else onStored();
  }
  const uploader = fileUploader(
    signal,
    { place: "home", page: "", options: ["name", ...ENTRY_OPTIONS], onward: ADDING, send, describe, done },
    {
      label: "Upload",
      fields: choices("The file holds", "prefer", CONTENTS, ""),
      prompt: [
        html("img", { src: "static/logo.svg", alt: "", width: 40, height: 40 }),
        html("h2", "Drop files here"),
        html("p.soft.small", "CSV, Excel, JSON, Parquet, Matrix Market or SciPy, compressed or not"),
      ],
      buttons: button("button", "Try a synthetic sample", () => uploader.take([sampleFile()])),
    },
  );
  return uploader.form;
}
