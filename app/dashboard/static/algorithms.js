// The algorithms that this service offers, read from its OpenAPI document, so that a new one shows up unaided.

import { get } from "./api.js";
import { algorithmName } from "./format.js";

let known = null;

/** `trainers`, `refiners` and `rankers`, each a list of [name, label] with the default first. */
export async function algorithms() {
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
  const choices = (schema) =>
    members(schema)
      .map((fields) => fields.algorithm)
      .toSorted((a, b) => ("default" in b) - ("default" in a))
      .map((one) => [one.const, algorithmName(one.const)]);
  const rankers = choices(members(body("train"))[0].ranking);
  return { trainers: choices(body("train")), refiners: choices(body("refine")), rankers };
}

export const METRICS = [
  ["rmse", "RMSE"],
  ["mae", "MAE"],
  ["relative", "Relative error"],
];
