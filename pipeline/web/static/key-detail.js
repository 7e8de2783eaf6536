// The open key: its latest values, its alerts in words, and its charts.

import { episodesOf, explain } from "./alerts.js";
import { byId, element, setText, swatch, syncList } from "./dom.js";
import { count, digitsBetween, isDate, keyName, moment, number, when } from "./format.js";
import { drawCharts } from "./key-charts.js";

const COLOURS = 6;
const EARLIER_ALERTS = 5;

export function showNoKey(why) {
  byId("detail").hidden = true;
  byId("no-detail").hidden = false;
  setText(byId("no-detail-text"), why);
}

export function showKey(key) {
  byId("detail").hidden = false;
  byId("no-detail").hidden = true;
  const labelOf = (i) => key.labels[i] ?? (key.dimension > 1 ? `coordinate ${i + 1}` : "estimate");
  const coordinates = (key.estimates?.coordinates ?? []).map((one) => ({
    ...one, label: labelOf(one.index), colour: `--series-${one.index % COLOURS}`,
  }));
  const episodes = episodesOf(key.changes);
  const facts = [`Tracker ${key.tracker}`, `update ${count(key.k)}`, isDate(key.time) && moment(key.time)];
  setText(byId("key-name"), keyName(key.key));
  setText(byId("key-facts"), facts.filter(Boolean).join(" · "));
  offerCoordinates(key, labelOf);
  showValues(coordinates);
  showAlerts(episodes);
  showFigures(key);
  drawCharts(key, coordinates, episodes);
}

function offerCoordinates({ dimension, estimate }, labelOf) {
  const each = Array.from({ length: dimension }, (_, i) => [labelOf(i), i]);
  const options = [[estimate.length < dimension ? `first ${estimate.length}` : "all", ""], ...each];
  syncList(byId("coordinate"), options, String, ([label, value]) => new Option(label, value));
  byId("coordinate-choice").hidden = dimension < 2;
}

function showValues(coordinates) {
  const create = ({ label, colour }) => element("div", "", swatch("dt", colour, label), element("dd", "number"), element("dd", "muted"));
  syncList(byId("values"), coordinates, (one) => [one.index, one.label], create, (node, one) => {
    const [estimate, lower, upper] = [one.estimate, one.lower, one.upper].map((values) => values.at(-1));
    const digits = digitsBetween(lower, upper);
    setText(node.children[1], number(estimate, digits));
    setText(node.children[2], lower == null ? "no interval" : `${number(lower, digits)} to ${number(upper, digits)}`);
  });
}

function showAlerts(episodes) {
  const idOf = ({ name, from }) => [name, from.k, from.time];
  const raised = episodes.filter((episode) => !episode.to);
  const earlier = episodes.filter((episode) => episode.to).reverse().slice(0, EARLIER_ALERTS);
  syncList(byId("alerts"), raised, idOf, ({ name, from }) => {
    const { title, meaning, advice } = explain(name);
    const since = element("span", "muted", element("code", "", name), ` since ${when(from)}`);
    return element("div", "alert", element("strong", "", title), since, element("p", "", `${meaning} ${advice}`));
  });
  syncList(byId("episodes"), earlier, idOf, ({ name, from, to }) => {
    const { title, meaning } = explain(name);
    return element("li", "", element("span", "badge", title), element("span", "muted", `${when(from)} to ${when(to)}`), meaning);
  });
  byId("past").hidden = !earlier.length;
}

function showFigures({ diagnostics, probes }) {
  const { lambda_min: weakest, lambda_max: strongest, error_bound: bound } = diagnostics ?? {};
  const points = probes?.slice(0, 4).map((probe) => `(${probe.slice(0, 6).map((x) => number(x)).join("; ")}${probe.length > 6 ? "; …" : ""})`);
  const figures = [
    ["Pull toward the parameter (eigenvalues)", weakest != null && [...new Set([number(weakest), number(strongest)])].join(" to ")],
    ["Error bound", bound != null && number(bound)],
    ["Measure next at", points && points.join(" ") + (probes.length > 4 ? " …" : "")],
  ].filter(([, text]) => text);
  const create = ([name]) => element("div", "", element("dt", "", name), element("dd"));
  syncList(byId("figures"), figures, ([name]) => name, create, (node, [, text]) => setText(node.lastChild, text));
}
