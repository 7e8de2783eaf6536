// Ask the server once a second for what the reader is looking at. Polling holds no connection, so a
// restarted server needs no special care, and a slow browser never makes the server queue anything.

import { showDeadLetters } from "./dead-letters.js";
import { byId, setText } from "./dom.js";
import { showKey, showNoKey } from "./key-detail.js";
import { linkTo, showKeys, showTrackers } from "./key-list.js";
import { showStatus, showTotals } from "./totals.js";

const INTERVAL_MS = 1000;
const PATIENCE_MS = 10000;

const view = { tracker: "", search: "", page: 0, coordinate: "", reason: "", paused: false };
let timer = null;
let pending = null;

function openKey() {
  const link = new URLSearchParams(location.hash.slice(1));
  return link.has("id") ? { tracker: link.get("tracker") ?? "", id: link.get("id") } : null;
}

async function load(signal) {
  const get = async (route, query) => {
    const response = await fetch(`api/${route}?${new URLSearchParams(query)}`, { signal });
    if (!response.ok) throw new Error(response.statusText);
    return response.json();
  };
  const { tracker, search, page, coordinate, reason } = view;
  const [overview, letters] = await Promise.all([get("overview", { tracker, search, page }), get("dead-letters", { reason })]);
  if (!openKey() && overview.keys.length) history.replaceState(null, "", linkTo(overview.keys[0]));
  return { overview, letters, key: openKey() && (await get("key", { ...openKey(), coordinate })) };
}

function show({ overview, letters, key }) {
  view.page = overview.page;
  showStatus(view.paused ? "Paused" : overview.problem ? "Waiting" : "Live", overview.problem);
  showTotals(overview);
  showTrackers(overview.trackers, view.tracker, (tracker) => change({ tracker, page: 0 }));
  showKeys(overview, openKey());
  showDeadLetters(letters, view.reason, (reason) => change({ reason }));
  if (key) showKey(key);
  else showNoKey(openKey() ? "This key has been forgotten, or has not been seen yet." : "Waiting for the first estimate.");
}

async function refresh() {
  clearTimeout(timer);
  pending?.abort();
  const request = (pending = new AbortController());
  const answer = await load(AbortSignal.any([request.signal, AbortSignal.timeout(PATIENCE_MS)])).catch(() => null);
  if (request !== pending) return;
  if (!view.paused && !document.hidden) timer = setTimeout(refresh, INTERVAL_MS);
  if (answer) show(answer);
  else showStatus("Reconnecting", "The dashboard's server does not answer. This is what it last sent; the page keeps trying.");
}

function change(choices) {
  Object.assign(view, choices);
  byId("coordinate").value = view.coordinate;
  if ("page" in choices) byId("keys").scrollTop = 0;
  return refresh();
}

byId("search").addEventListener("input", ({ target }) => change({ search: target.value.trim(), page: 0 }));
byId("coordinate").addEventListener("change", ({ target }) => change({ coordinate: target.value }));
byId("previous").addEventListener("click", () => change({ page: Math.max(view.page - 1, 0) }));
byId("next").addEventListener("click", () => change({ page: view.page + 1 }));
byId("pause").addEventListener("click", ({ target }) => {
  setText(target, view.paused ? "Pause" : "Resume");
  change({ paused: !view.paused });
});
window.addEventListener("hashchange", async () => {
  await change({ coordinate: "" });
  // On a narrow screen the key lies below the list, out of sight.
  if (byId("detail").offsetLeft < 100) byId("key-name").scrollIntoView();
});
document.addEventListener("visibilitychange", () => document.hidden || view.paused || refresh());
refresh();
