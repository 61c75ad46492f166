// The form for training. It asks what the model is for, and picks the recipe.

import * as api from "../../api.js";
import { html } from "../../dom.js";
import {
  AUTOMATIC,
  choices,
  confirmed,
  filledIn,
  form,
  input,
  itemsOf,
  kept,
  more,
  select,
  toggle,
} from "../../forms.js";
import { go } from "../../navigation.js";
import { card } from "../../widgets.js";

// The fields of a training request that the form sets in its own way, or leaves at their defaults. Every other
// field gets a control that is made from its schema.
const NOT_GENERATED = [
  ...["algorithm", "options", "preset", "choose", "refine", "ranking", "split"],
  ...["model", "revision", "seed", "refit", "promote", "outliers"],
];
// Plainer words for some generated controls, and for their choices.
const LABELS = { max_epochs: "Most epochs" };
const CHOICES = {
  scale: [
    ["global", "One for all"],
    ["column", "One per column"],
  ],
  transform: [
    ["none", "None"],
    ["log", "Logarithm"],
    ["0.5", "Square root"],
  ],
};

function purposes({ kind }, hasFields) {
  return [
    {
      value: "estimates",
      title: "Estimates",
      remark: {
        values: "The value of any cell",
        interactions: "These have no values",
        table: "Part of filling in",
      }[kind],
      disabled: kind !== "values",
    },
    {
      value: "lists",
      title: "Recommendations",
      remark: kind === "table" ? "Not for a table" : "What each row would choose next",
      disabled: kind === "table",
    },
    {
      value: "filling",
      title: "Filling in a table",
      remark: hasFields ? "Your file back, with no blanks" : "Upload the file as a table",
      disabled: !hasFields,
    },
  ];
}

/** Make the control that suits a field's type. */
function control(name, schema) {
  const [label, kind] = [LABELS[name] ?? schema.title, schema.anyOf?.[0] ?? schema];
  const words = CHOICES[name] ?? kind.enum?.map((word) => [word, word]);
  if (words) return select(label, name, [AUTOMATIC, ...words]);
  if (kind.type === "boolean") return toggle(label, { name });
  const number = kind.type !== "string" && {
    type: "number",
    min: kind.minimum,
    step: kind.type === "integer" ? 1 : "any",
  };
  return input(label, name, { placeholder: "Automatic", ...number });
}

function valueOptions({ trainers, refiners, metrics, fields }) {
  // The lists come before the numbers.
  const names = new Set([...Object.keys(CHOICES), ...Object.keys(fields)]);
  return [
    select("Train with", "algorithm", [AUTOMATIC, ...trainers]),
    select("Then refine with", "refiner", [AUTOMATIC, ...refiners, ["none", "Nothing"]]),
    select("Error to lower", "metric", [AUTOMATIC, ...metrics]),
    ...[...names].filter((name) => !NOT_GENERATED.includes(name)).map((name) => control(name, fields[name])),
  ];
}

async function recipeOf(matrix, filled) {
  const { purpose, best, by, refiner, metric, ranker, target, negative, transform, ...given } = filled;
  const actions = (text) => text && itemsOf(text, (one) => Object.hasOwn(matrix.actions, one));
  const ranking = { algorithm: ranker, target: await actions(target), negative: await actions(negative) };
  // The preset picks a refiner itself, and a table needs none.
  const refines = refiner || metric || (!best && matrix.kind === "values");
  return {
    ...given,
    preset: best && "best",
    transform: Number(transform) || transform,
    refine: refiner === "none" ? null : refines ? { algorithm: refiner, metric } : undefined,
    ranking: purpose === "lists" ? ranking : undefined,
    split: by && { by },
    refit: by && true,
  };
}

/** Ask before training into a model of another matrix, since the new version would replace its live one. */
async function mayTrainInto(name, matrix) {
  const model = (await api.all("v1/models")).find((one) => one.name === name);
  if (!model?.versions || model.matrix === matrix.name) return true;
  const origin = model.matrix ? `the matrix ${model.matrix}` : "an import, or a matrix that was deleted";
  return confirmed(
    `There is already a model ${name}`,
    "Train into it",
    `It came from ${origin}. Whoever uses it may then get answers about ${matrix.name}. `,
    "To keep it as it is, give another model name under More options.",
  );
}

export function training(matrix, hasFields, offered) {
  const offers = purposes(matrix, hasFields);
  const ranker = select("Ranker", "ranker", offered.rankers);
  const heldOut =
    matrix.times &&
    select("Judge it on", "by", [
      ["hash", "Entries picked at random"],
      ["time", "The newest entries"],
    ]);
  const fields = [
    choices("What is the model for?", "purpose", offers, offers.find((one) => !one.disabled).value),
    Object.keys(matrix.actions).length > 0 &&
      html(
        "div.fields",
        input("Actions to aim for", "target", { placeholder: "All but those against" }),
        input("Actions that count against", "negative", { placeholder: "dislike, hide and the like" }),
      ),
    heldOut,
    matrix.kind === "values" &&
      toggle("Try several recipes and keep the best, which takes longer", { name: "best", checked: true }),
    more(
      "More options",
      input("Model name", "model", { placeholder: matrix.name }),
      ranker,
      matrix.kind !== "interactions" && valueOptions(offered),
      input("Seed", "seed", { type: "number", min: 0, placeholder: "0" }),
    ),
  ];
  const element = form("Train", fields, async (given) => {
    if (!(await mayTrainInto(given.model ?? matrix.name, matrix))) return;
    go(`jobs/${(await api.post(`v1/matrices/${matrix.name}/train`, await recipeOf(matrix, given))).id}`);
  });
  function suitPurpose() {
    ranker.hidden = element.elements.purpose.value !== "lists";
    // Recommendations predict the future, so they are tested on the newest entries.
    if (heldOut) element.elements.by.value = ranker.hidden ? "hash" : "time";
  }
  element.onchange = ({ target }) => target.name === "purpose" && suitPurpose();
  suitPurpose();

  const remark = "Some entries are held out, so that the figures you see are honest.";
  return {
    card: card({ title: "Train a model", remark }, kept("Train", element)),
    choices: () => recipeOf(matrix, filledIn(element)),
  };
}
