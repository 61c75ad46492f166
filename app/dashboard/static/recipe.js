// What a recipe can hold, read from the service's OpenAPI document, so that a new algorithm or field needs no
// change in the dashboard.

import { get } from "./api.js";
import { algorithmName } from "./format.js";

const METRIC_LABELS = { rmse: "RMSE", mae: "MAE", relative: "Relative error" };

let known = null;

/** Returns `trainers`, `refiners`, `rankers` and `metrics`, as lists of [name, label], the default first.
 * `fields` has the JSON Schema of each field of a training request, by its name.
 */
export async function recipeChoices() {
  return (known ??= read(await get("openapi.json")));
}

function read({ paths, components }) {
  function members(schema) {
    if (schema.$ref) return members(components.schemas[schema.$ref.split("/").at(-1)]);
    return schema.anyOf ? schema.anyOf.flatMap(members) : (schema.properties ?? []);
  }
  function body(action) {
    const route = Object.keys(paths).find((path) => path.endsWith(`/${action}`));
    return paths[route].post.requestBody.content["application/json"].schema;
  }
  const algorithms = (schema) =>
    members(schema)
      .map((fields) => fields.algorithm)
      .toSorted((a, b) => ("default" in b) - ("default" in a))
      .map((one) => [one.const, algorithmName(one.const)]);
  const [fields] = members(body("train"));
  return {
    trainers: algorithms(body("train")),
    refiners: algorithms(body("refine")),
    rankers: algorithms(fields.ranking),
    metrics: members(body("refine"))[0].metric.enum.map((name) => [name, METRIC_LABELS[name] ?? name]),
    fields,
  };
}
