// What is on show. The address holds all of it, so that a link, Back and the selectors agree.
const DATA = JSON.parse(document.getElementById("data").textContent);
const LONG_AXIS = 120; // tuned: cells along an axis from which one is hard to see
const NEAR = 12; // tuned: cells shown on each side of those that a view is about

// The view that an address asks for. What it leaves out or gets wrong falls back to a default.
function viewOf(address) {
  const asked = new URLSearchParams(address.replace(/^#/, ""));
  const finding = DATA.findings[wholeNumber(asked.get("finding"))] ?? undefined;
  const model = DATA.models[wholeNumber(asked.get("model")) ?? finding?.model] ?? DATA.models[0];
  const own = finding && DATA.models[finding.model] === model ? finding : undefined;
  const axes = own?.axes ?? DATA.axes;
  const named = (name) => model.variables.find((variable) => variable.name === name);
  const x = named(asked.get("x")) ?? named(axes[0]) ?? model.variables[0];
  const up = named(asked.get("y") ?? axes[1]);
  const show = asked.get("show") ?? own?.show ?? DATA.show;
  const state = wholeNumber(asked.get("state"));
  const view = {
    model,
    finding: own,
    x,
    y: up === x ? undefined : up,
    layer: show === "values" ? undefined : layerNamed(show),
    hatched: asked.get("hatch") !== "no",
  };
  const anchor = state < model.taken.length ? state : (own?.states[0] ?? model.opening);
  Object.assign(view, sliceOf(view, asked, anchor));
  const inSlice = new Set(view.states);
  view.rings = (own?.states ?? []).filter((s) => inSlice.has(s));
  view.chosen = inSlice.has(state) ? cellOf(view, state) : undefined;
  view.ranges = ["x", "y"].map((axis) => rangeOf(view, axis, asked.get(`${axis}range`)));
  return view;
}

function addressOf(view) {
  const { model, finding, x, y, layer } = view;
  const asked = new URLSearchParams({ show: layer?.name ?? "values", x: x.name, y: y?.name ?? "" });
  if (DATA.models.length > 1) asked.set("model", DATA.models.indexOf(model));
  if (finding) asked.set("finding", DATA.findings.indexOf(finding));
  if (!view.hatched) asked.set("hatch", "no");
  for (const { variable, code } of view.fixed) {
    asked.set(`at.${variable.name}`, variable.labels[code]);
  }
  const state = view.chosen && stateAt(view, view.chosen);
  if (state !== undefined) asked.set("state", state);
  ["xrange", "yrange"].forEach((key, k) => asked.set(key, view.ranges[k]?.join("~") ?? "all"));
  return asked;
}

function wholeNumber(text) {
  return /^\d+$/.test(text ?? "") ? Number(text) : undefined;
}

function layerNamed(name) {
  return DATA.layers.find((layer) => layer.name === name) ?? DATA.layers[0];
}

// Each variable off the axes is fixed in turn, to a value that those before it leave possible.
function sliceOf({ model, x, y }, asked, anchor) {
  let states = model.taken.map((_, s) => s);
  const fixed = [];
  for (const variable of model.variables.filter((each) => each !== x && each !== y)) {
    const { codes, labels, name } = variable;
    const possible = [...new Set(states.map((s) => codes[s]))].sort((a, b) => a - b);
    const label = asked.get(`at.${name}`);
    const code = nearestTo(variable, possible, label, codes[anchor]);
    states = states.filter((s) => codes[s] === code);
    fixed.push({ variable, code, possible, missed: label === labels[code] ? null : label });
  }
  const key = (s) => (y ? y.codes[s] : 0) * x.labels.length + x.codes[s];
  return { states, fixed, cells: new Map(states.map((s) => [key(s), s])) };
}

function nearestTo({ labels, centres, numeric }, possible, label, otherwise) {
  const given = labels.indexOf(label);
  const isNumber = numeric && Boolean(label) && Number.isFinite(Number(label));
  const wanted = given < 0 && isNumber ? Number(label) : centres[given < 0 ? otherwise : given];
  return leastBy(possible, (each) => Math.abs(centres[each] - wanted));
}

function leastBy(items, size) {
  return items.reduce((best, item) => (size(item) < size(best) ? item : best));
}

function cellOf({ x, y }, s) {
  return { column: x.codes[s], row: y ? y.codes[s] : 0 };
}

function stateAt(view, { column, row }) {
  return view.cells.get(row * view.x.labels.length + column);
}

function actionAt({ model, layer }, s) {
  return layer.of[model.taken[s]];
}

// The part of an axis to show, or undefined for all. A long one opens where there is news.
function rangeOf(view, axis, asked) {
  const given = (asked ?? "").split("~").map(Number);
  if (given.length === 2 && given.every(Number.isFinite) && given[0] < given[1]) return given;
  const variable = view[axis];
  if (asked === "all" || !variable || variable.labels.length < LONG_AXIS) return undefined;
  const state = view.chosen && stateAt(view, view.chosen);
  const about = (state === undefined ? view.rings : [state]).map((s) => variable.codes[s]);
  if (about.length) return around(variable, Math.min(...about), Math.max(...about));
  const { edges, labels } = variable;
  const pairs = view.layer ? changesAlong(view, axis) : [];
  const changes = [...new Set(pairs.map(([, after]) => after))].sort((a, b) => a - b);
  const gap = changes.findIndex((at, k) => (changes[k + 1] ?? Infinity) - at > labels.length / 2);
  if (gap < 0 || edges[changes[gap]] - edges[0] > (edges.at(-1) - edges[0]) / 8) return undefined;
  return around(variable, 0, Math.max(2 * changes[gap] - NEAR, NEAR));
}

function around({ edges }, first, last) {
  return [edges[Math.max(first - NEAR, 0)], edges[Math.min(last + NEAR + 1, edges.length - 1)]];
}

// Each row's states from left to right, or each column's upwards. Empty cells are stepped over.
function linesAlong(view, axis) {
  const [own, other] = axis === "x" ? [view.x, view.y] : [view.y, view.x];
  const lines = Array.from(other?.labels ?? [0], () => []);
  for (const s of view.states) lines[other ? other.codes[s] : 0].push(s);
  lines.forEach((line) => line.sort((s, t) => own.codes[s] - own.codes[t]));
  return lines.filter((line) => line.length);
}

// The places along an axis of each two neighbouring states that act differently.
function changesAlong(view, axis) {
  const { codes } = view[axis];
  const chances = (s) => view.model.marked[s] || "";
  const differ = (s, t) => actionAt(view, s) !== actionAt(view, t) || chances(s) !== chances(t);
  return linesAlong(view, axis).flatMap((line) =>
    line.flatMap((s, k) => (k && differ(line[k - 1], s) ? [[codes[line[k - 1]], codes[s]]] : [])),
  );
}

// What the policy does outside the part of an axis that is shown, as far as the page can tell.
function beyondText(view, axis, shown) {
  const { name, codes } = view[axis];
  const isShown = (place) => place >= shown[0] && place <= shown.at(-1);
  if (changesAlong(view, axis).some((pair) => !pair.every(isShown)))
    return `; outside it the action changes too along ${name}`;
  if (linesAlong(view, axis).some((line) => !line.some((s) => isShown(codes[s]))))
    return `; some ${axis === "x" ? "rows" : "columns"} have states only outside it`;
  const among = view.model.partial ? ", in the states that the page holds" : "";
  return `; outside it the action does not change along ${name}${among}`;
}

function stateText(model, s) {
  return model.variables
    .map(({ name, labels, codes }) => `${name} = ${labels[codes[s]]}`)
    .join(", ");
}

function noState(model) {
  return model.partial ? "no such state on this page" : "no such state";
}

function cellText(view, cell) {
  const { model, x, y } = view;
  const s = stateAt(view, cell);
  if (s === undefined) {
    const place = `${x.name} = ${x.labels[cell.column]}`;
    return `${place}${y ? `, ${y.name} = ${y.labels[cell.row]}` : ""}: ${noState(model)}`;
  }
  const [policy] = DATA.layers;
  const chances = model.marked[s];
  const action = chances ? `randomises: ${chances}` : policy.actions[policy.of[model.taken[s]]];
  const notes = [
    chances === "" && model.mark,
    model.distorted.includes(s) && DATA.distortedName,
    `${DATA.valueName} ${model.values[s]}`,
  ];
  return `${stateText(model, s)}: ${action} (${notes.filter(Boolean).join("; ")})`;
}

// Labels round to six digits, and have 1 and 0 for True and False.
function isLabel(label, text) {
  if (label === text || label === text.replace(/^(['"])(.*)\1$/, "$2")) return true;
  const number = /^(true|false)$/i.test(text) ? Number(/^t/i.test(text)) : Number(text || NaN);
  const rounded = Number.isInteger(number) ? number : Number(number.toPrecision(6));
  return Number(label) === number || Number(label) === rounded;
}

// The state of another model that has the same values as `s`, if the page holds it.
function sameState(model, s, other) {
  const wanted = other.variables.map(({ name, labels }) => {
    const own = model.variables.find((each) => each.name === name);
    return labels.indexOf(own?.labels[own.codes[s]]);
  });
  const fits = (_, t) => other.variables.every(({ codes }, k) => codes[t] === wanted[k]);
  const found = other.taken.findIndex(fits);
  return found < 0 ? undefined : found;
}

// The states that fit "age = 3, battery = 2", "3, 2", or a label alone; failing that, part of one.
function statesLike(model, query) {
  const all = model.taken.map((_, s) => s);
  const having = (states, { labels, codes }, fits) => {
    const fitting = labels.map(fits);
    return states.filter((s) => fitting[codes[s]]);
  };
  const anywhere = (fits) => model.variables.flatMap((variable) => having(all, variable, fits));
  const whole = query.trim();
  const fields = whole.match(/^\w*\((.*)\)$/)?.[1] ?? whole; // as Python prints a state
  const terms = fields.split(",").map((term) => term.trim());
  const byTerms = terms.reduce((states, term, k) => {
    const name = term.split("=")[0].trim();
    const named = term.includes("=") && model.variables.find((each) => each.name === name);
    const text = named ? term.slice(term.indexOf("=") + 1).trim() : term;
    const variable = named || model.variables[k];
    return variable ? having(states, variable, (label) => isLabel(label, text)) : [];
  }, all);
  if (byTerms.length || !whole) return byTerms;
  const exact = anywhere((label) => label === whole);
  if (exact.length || Number.isFinite(Number(whole))) return exact;
  return anywhere((label) => label.toLowerCase().includes(whole.toLowerCase()));
}
