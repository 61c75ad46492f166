// The report of a compare job.

import { chart, extent, scale, ticks } from "../../chart.js";
import { html, svg } from "../../dom.js";
import { algorithmName, duration, error, metricName, number, telling } from "../../format.js";
import { badge, card, table } from "../../widgets.js";

const ROW_HEIGHT = 44;
const USUAL_LEVEL = 0.05;

const title = ({ name }) =>
  /^[a-z0-9_]+(\+[a-z0-9_]+)?$/.test(name) ? name.split("+").map(algorithmName).join(" + ") : name;
const spread = ({ mean, std } = {}) => [
  error(mean),
  std > 0 && html("span.soft.small.wide-only", ` ± ${number(std, 2)}`),
];

export function comparison({ recipes, seeds, part, baseline, friedman_p: p }, request) {
  const lowest = Math.min(...recipes.map((recipe) => recipe.friedman_rank));
  const leaders = recipes.filter((recipe) => recipe.friedman_rank === lowest);
  const isLevel = leaders.length === recipes.length;
  const [hasErrors, hasRankers] = [Boolean(baseline.rmse), recipes.some((recipe) => recipe.ranking)];
  const hasRelative = recipes.every((recipe) => recipe.relative);
  const columns = [
    [
      "Recipe",
      (recipe) => [
        html("strong", title(recipe)),
        " ",
        !isLevel && leaders.includes(recipe) && badge(leaders.length > 1 ? "tied" : "best"),
      ],
      ".text",
    ],
    hasErrors && ["RMSE", (recipe) => spread(recipe.rmse), ".end"],
    hasErrors && ["MAE", (recipe) => spread(recipe.mae), ".end"],
    hasRelative && ["Relative", (recipe) => spread(recipe.relative), ".end"],
    hasRankers && ["NDCG", (recipe) => spread(recipe.ranking?.ndcg), ".end"],
    hasRankers && ["Popular NDCG", (recipe) => spread(recipe.ranking?.popular.ndcg), ".end.soft"],
    ["Iterations", (recipe) => number(recipe.iterations.mean, 3), ".end.wide-only"],
    ["Time", (recipe) => duration(recipe.seconds.mean), ".end"],
    ["Wins / losses", (recipe) => `${recipe.wins} / ${recipe.losses}`, ".end.wide-only"],
    ["Friedman rank", (recipe) => recipe.friedman_rank.toFixed(2), ".end.wide-only"],
  ];
  const verdict =
    p != null &&
    ` Friedman's test gives p = ${number(p, 3)}: ${p < USUAL_LEVEL ? "the order is unlikely to be chance" : "the order may be chance"}.`;
  const lowered = [...new Set(request.recipes.flatMap((recipe) => recipe.refine?.metric ?? []))];
  const remark = [
    `On the ${request.split.by === "time" ? "newest" : part} entries, `,
    `as mean and standard deviation over the ${seeds.length > 1 ? "seeds" : "seed"} ${seeds.join(", ")}.`,
    lowered.length === 1 &&
      ` The refiners lowered the ${metricName(lowered[0]).replace("Relative", "relative")}.`,
    request.recipes.every((recipe) => recipe.scale === "column") && " Each column has a scale of its own.",
  ];
  const footer = html(
    "p.soft.small",
    hasErrors && `The baseline has RMSE ${error(baseline.rmse.mean)} and MAE ${error(baseline.mae.mean)}.`,
    isLevel && recipes.length > 1 && " It is a tie: no recipe did better than another.",
    verdict,
  );
  const metrics = [hasErrors && ["rmse", "mae"], hasRelative && "relative", hasRankers && "ndcg"]
    .flat()
    .filter(Boolean);
  const plots = metrics.map((metric) =>
    card({ title: `${metricName(metric)} of each run` }, runs(recipes, metric)),
  );
  return [
    card({ title: "Comparison", remark }, table("Comparison", columns, recipes), footer),
    html("div.columns", plots),
  ];
}

/** A dot for each seed, on a line for each recipe. Bars from zero would hide differences this small. */
function runs(recipes, metric) {
  const scored = (recipe) => recipe.runs.filter((run) => run[metric] != null);
  const values = recipes.flatMap(scored).map((run) => run[metric]);
  if (!values.length) return html("p.soft", "No run gave a figure.");
  return chart(
    `${metricName(metric)} of each recipe and seed`,
    ROW_HEIGHT * recipes.length + 24,
    (width, height) => {
      const [low, high] = extent(values, 0.12);
      const x = scale(low, high, 20, width - 20);
      const area = { top: 0, bottom: height - 24 };
      const axis = ticks(low, high, width / 110).map((value) =>
        svg("text", { x: x(value), y: height - 6, "text-anchor": "middle" }, telling([low, high])(value)),
      );
      const lines = recipes.map((recipe, i) => {
        const y = ROW_HEIGHT * i + 28;
        const dots = scored(recipe).map((run) => svg("circle.bar", { cx: x(run[metric]), cy: y, r: 5 }));
        return [
          svg("text.label", { x: 0, y: y - 12 }, title(recipe)),
          svg("line.grid", { x1: 0, x2: width, y1: y, y2: y }),
          dots,
        ];
      });
      const stop = (recipe, run) => ({
        x: x(run[metric]),
        text: `${title(recipe)}, seed ${run.seed}: ${error(run[metric])}`,
      });
      const stops = recipes
        .flatMap((recipe) => scored(recipe).map((run) => stop(recipe, run)))
        .toSorted((a, b) => a.x - b.x);
      const caption = `A dot for each seed; further ${metric === "ndcg" ? "right" : "left"} is better.`;
      return { shapes: [lines, axis], area, stops, caption };
    },
  );
}
