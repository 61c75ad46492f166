// A job's learning curve and its learning rates, on one axis of steps.

import { chart, extent, frame, scale, ticks } from "./chart.js";
import { svg } from "./dom.js";
import { algorithmName, error, metricName, number } from "./format.js";

// The stage in which trial runs choose λ.
export const SEARCH = "regularization";
// Room for labels of this many characters in both charts, so that their steps line up.
const LABEL_LENGTH = 7;
// A refinement takes few rounds, but is worth seeing.
const LEAST_REFINEMENT_SHARE = 0.22;

/** Where each step falls along the axis, and where refinement begins. */
function axis(steps, area) {
  const trained = steps.filter((step) => !step.refining).length;
  const refined = steps.length - trained;
  const share = !refined ? 0 : !trained ? 1 : Math.max(LEAST_REFINEMENT_SHARE, refined / steps.length);
  const border = area.right - share * (area.right - area.left);
  const before = scale(0, trained - 1, area.left, border);
  const after = scale(Math.max(0, trained - 1), steps.length - 1, border, area.right);
  const places = steps.map((step, i) => (step.refining ? after(i) : before(i)));
  const every = (amount, width) => Math.max(1, ticks(0, amount, Math.max(1, width / 90))[1] ?? 1);
  const gaps = [every(trained, border - area.left), every(refined, area.right - border)];
  const labels = [];
  let last = -Infinity;
  steps.forEach((step, i) => {
    if (step.step % gaps[Number(step.refining)] || places[i] - last < 24) return;
    labels.push(area.below((last = places[i]), step.step));
  });
  const band = trained > 0 &&
    refined > 0 && [
      svg("rect.band", {
        x: border,
        y: area.top,
        width: area.right - border,
        height: area.bottom - area.top,
      }),
      svg("line.rule.refined", { x1: border, x2: border, y1: area.top, y2: area.bottom }),
    ];
  return { places, labels, band, border, trained };
}

const runName = ({ stage, details }) =>
  stage === SEARCH ? `Trying λ = ${number(details.regularization, 2)}` : algorithmName(stage);
const stepName = (step) => `${runName(step)}, ${step.refining ? "round" : "epoch"} ${step.step}`;
const line = (kind, points) =>
  points.length > 1 && svg(`polyline.curve.${kind}`, { points: points.join(" ") });
const dot = (kind, [cx, cy], r) => svg(`circle.dot.${kind}`, { cx, cy, r });

/** `state` has `steps`, `metric`, `zoomed` and `baseline`, and is read anew at each redraw. */
export function learningCurve(state) {
  return chart("Validation error at each step", 270, (width, height) => {
    const { steps, metric, zoomed } = state;
    if (!steps.length) return { shapes: [], stops: [] };
    const values = steps.map((step) => step.validation[metric]);
    const baseline = zoomed ? null : state.baseline?.[metric];
    const shown = zoomed ? values.slice(Math.floor(values.length / 2)) : [...values, baseline ?? values[0]];
    const [low, high] = extent(shown, 0.08);
    const area = frame(
      width,
      height,
      low,
      high,
      ticks(low, high, 5).map((value) => [value, number(value, 6)]),
      LABEL_LENGTH,
    );
    const { places, labels, band, border, trained } = axis(steps, area);
    const points = values.map((value, i) => [places[i], area.y(value)]);
    const kind = steps.at(-1).refining ? "refined" : "trained";
    const curves = [
      line("trained", points.slice(0, trained)),
      line("refined", points.slice(Math.max(0, trained - 1))),
      dot(kind, points.at(-1), 4),
    ];
    // An inner <svg> clips what a zoom pushes out of the plot.
    const box = { y: area.top, width, height: area.bottom - area.top };
    const plot = svg("svg", { ...box, viewBox: `0 ${box.y} ${box.width} ${box.height}` }, curves);
    const level = baseline != null && [
      svg("line.rule.soft", { x1: area.left, x2: area.right, y1: area.y(baseline), y2: area.y(baseline) }),
      svg(
        "text",
        { x: (area.left + border) / 2, y: area.y(baseline) - 6, "text-anchor": "middle" },
        `baseline ${error(baseline)}`,
      ),
    ];
    const began =
      band &&
      svg(
        "text.label.refined",
        { x: border + 7, y: (area.top + area.bottom) / 2 },
        area.right - border > 150 ? "Refinement began" : "Refining",
      );
    const figures = ({ validation }) =>
      ["rmse", "mae", "relative"]
        .filter((name) => name in validation)
        .map((name) => `${metricName(name)} ${error(validation[name])}`);
    const text = (step) =>
      `${stepName(step)}: ${figures(step).join(", ")}${step.details?.accepted === false ? ", not kept" : ""}`;
    const stops = steps.map((step, i) => ({ x: places[i], text: text(step) }));
    return { shapes: [band, area.grid, labels, level, plot, began], area, stops, caption: stops.at(-1).text };
  });
}

export const hasRate = (step) => step.details?.learning_rate > 0;

export function swarmRates(state) {
  return chart("Learning rate at each epoch, on a logarithmic scale", 170, (width, height) => {
    const rated = state.steps.filter(hasRate);
    if (!rated.length) return { shapes: [], stops: [] };
    const swarm = (step) => step.details.swarm ?? [];
    const [low, high] = extent(
      rated.flatMap((step) => [step.details.learning_rate, ...swarm(step)]).map(Math.log10),
      0.1,
    );
    const whole = ticks(low, high, Math.min(5, high - low)).filter(Number.isInteger);
    const powers = whole.length > 1 ? whole : ticks(low, high, 3);
    const area = frame(
      width,
      height,
      low,
      high,
      powers.map((power) => [power, number(10 ** power, 2)]),
      LABEL_LENGTH,
    );
    const { places, labels, band } = axis(state.steps, area);
    const at = (step, rate) => [places[state.steps.indexOf(step)], area.y(Math.log10(rate))];
    const particles = rated.map((step) =>
      swarm(step).map((rate) => dot("trained.faint", at(step, rate), 1.8)),
    );
    const used = line(
      "trained.thin",
      rated.map((step) => at(step, step.details.learning_rate)),
    );
    const stops = rated.map((step) => {
      const others = swarm(step).length
        ? `; the swarm held ${swarm(step)
            .map((rate) => number(rate, 2))
            .join(", ")}`
        : "";
      return {
        x: at(step, 1)[0],
        text: `${stepName(step)}: rate ${number(step.details.learning_rate, 3)}${others}`,
      };
    });
    const caption = particles.flat().length
      ? "The line is the rate that each epoch used; the dots are the swarm's particles."
      : "The rate that each epoch used.";
    return { shapes: [band, area.grid, labels, particles, used], area, stops, caption };
  });
}
