// The top of the page: the totals, and whether they are live.

import { byId, setNotice, setText } from "./dom.js";
import { count, number } from "./format.js";

const RATE_WINDOW_MS = 5000;
let samples = [];

export function showStatus(text, problem = null) {
  setText(byId("status"), text);
  byId("status").classList.toggle("live", text === "Live");
  setNotice(byId("problem"), problem);
}

export function showTotals({ source, trackers, estimates, dead_letters: letters, unreadable, skipped, dropped_keys: dropped }) {
  const sum = (field) => trackers.reduce((total, tracker) => total + tracker[field], 0);
  const alerting = sum("alerting");
  document.title = alerting ? `(${count(alerting)}) driftline` : "driftline";
  setText(byId("source"), source);
  setText(byId("total-keys"), count(sum("keys")));
  setText(byId("total-alerting"), count(alerting));
  setText(byId("total-letters"), count(letters));
  setText(byId("rate"), number(rateOf(estimates), 2));
  byId("total-alerting").classList.toggle("raised", alerting > 0);
  const omissions = [
    unreadable && `Messages ignored as unreadable: ${count(unreadable)}.`,
    skipped && `Older records skipped to stay live: ${count(skipped)}.`,
    dropped && `Silent keys dropped to bound memory: ${count(dropped)}. Each returns with its next message.`,
  ];
  setNotice(byId("omissions"), omissions.filter(Boolean).join(" "));
}

function rateOf(total) {
  const now = performance.now();
  // A total that fell is of a dashboard that was restarted.
  samples = [...samples.filter((sample) => now - sample.at < RATE_WINDOW_MS && sample.total <= total), { at: now, total }];
  const elapsed = now - samples[0].at;
  return elapsed < 500 ? null : (1000 * (total - samples[0].total)) / elapsed;
}
