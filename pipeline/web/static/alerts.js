// What each alert means, and when each was raised.

const ALERTS = {
  change: {
    title: "Sudden change",
    meaning: "The tracked value jumped instead of drifting.",
    advice: "The estimate is catching up. Look for a cause at the source.",
  },
  gain_variance: {
    title: "Too noisy",
    meaning: "The observations scatter more than this key's limit allows.",
    advice: "The estimate is less sure than usual. Look for outliers, a change of units or a faulty source.",
  },
  excitation: {
    title: "Nothing to learn from",
    meaning: "Recent observations say nothing about some part of the estimate.",
    advice: "That part may be out of date. Look for a feature that is stuck, or that copies another.",
  },
  step_too_large: {
    title: "Step too large",
    meaning: "Each update overshoots its target.",
    advice: "The estimate may swing or run away. Choose a smaller step, or leave it to auto.",
  },
  diverged: {
    title: "Diverged",
    meaning: "The estimate ran away from the observations.",
    advice: "Do not rely on it. Choose a smaller step or add a projection, then reset the tracker.",
  },
};

export function explain(name) {
  if (Object.hasOwn(ALERTS, name)) return ALERTS[name];
  return { title: name, meaning: "This alert comes from a newer worker.", advice: "Its manual explains it." };
}

// From the moments at which a key's alerts changed, to {name, from, to}; `to` is null while still raised.
export function episodesOf(changes) {
  const episodes = [];
  for (const [k, time, names] of changes) {
    const open = episodes.filter((episode) => !episode.to);
    for (const episode of open) if (!names.includes(episode.name)) episode.to = { k, time };
    for (const name of new Set(names)) {
      if (!open.some((episode) => episode.name === name)) episodes.push({ name, from: { k, time }, to: null });
    }
  }
  return episodes;
}
