// A view as a Plotly figure, legend and all, so that a saved image stands by itself.
const MOST_CELLS = 4e6; // tuned: in a heatmap that a browser draws in a second or two
const MOST_DOTS = 20000; // tuned: likewise
const SPARSE = 0.05; // tuned: the share of cells with a state under which dots read better
const LETTER = 7; // pixels: the mean width of a letter, as the next is the height of a line
const LINE = 20;
const SWATCH = 50; // pixels that a legend adds to each name
const MOST_TICKS = 12; // tuned: names on a colour bar, or uneven numbers on an axis
const RING = "#C00000";

// Plotly reads tags and entities in its text.
function asText(text) {
  return String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function wrapped(text, letters) {
  const lines =
    String(text).match(new RegExp(`.{1,${letters}}(\\s|$)|.{1,${letters}}`, "gu")) ?? [];
  return lines.map((line) => asText(line.trim())).join("<br>");
}

// "curve" has the value, or an action that is a number, on the vertical axis.
function kindOf(view) {
  const { x, y, layer, states } = view;
  if (!y) {
    const used = layer?.levels && new Set(states.map((s) => layer.levels[actionAt(view, s)]));
    return !layer || (used?.size > 2 && !used.has(null)) ? "curve" : "strip";
  }
  const cells = x.labels.length * y.labels.length;
  if (cells > 400 && states.length < SPARSE * cells && states.length <= MOST_DOTS) return "dots";
  return cells > MOST_CELLS ? "none" : "map";
}

function valueAt({ model }, s) {
  return Number.isFinite(model.values[s]) ? model.values[s] : null;
}

function pointOf(view, s) {
  const { x, y, layer, kind } = view;
  const { column, row } = cellOf(view, s);
  if (kind !== "curve") return [x.centres[column], y ? y.centres[row] : 0];
  return [x.centres[column], layer ? layer.levels[actionAt(view, s)] : valueAt(view, s)];
}

function markers(view, states, marker, more = {}) {
  const points = states.map((s) => pointOf(view, s));
  const [x, y] = [0, 1].map((k) => points.map((point) => point[k]));
  return { type: "scatter", mode: "markers", x, y, marker, showlegend: false, ...more };
}

function key(name, marker) {
  return { type: "scatter", mode: "markers", x: [null], y: [null], name, marker, showlegend: true };
}

function square(color) {
  return { symbol: "square", size: 14, color, line: { color: "#666", width: 0.5 } };
}

function gradient() {
  return DATA.shades.map((colour, k) => [k / (DATA.shades.length - 1), colour]);
}

function colourBar(title) {
  const look = { thickness: 12, outlinewidth: 0, xpad: 4, exponentformat: "power" };
  return { title: { text: asText(title), side: "right" }, ...look };
}

// The actions in view with their colours, and the colour bar of those that have no key of their own.
function entriesOf(view) {
  const { layer } = view;
  const own = [...new Set(view.states.map((s) => actionAt(view, s)))].sort((a, b) => a - b);
  const place = new Map(own.map((a, k) => [a, k]));
  const entryAt = (s) => place.get(actionAt(view, s));
  if (!layer.colours && own.length > DATA.palette.length) {
    const shade = (k) => DATA.shades[Math.round((k * (DATA.shades.length - 1)) / (own.length - 1))];
    const tickvals = [...own.keys()].filter((k) => k % Math.ceil(own.length / MOST_TICKS) === 0);
    const ticktext = tickvals.map((k) => wrapped(layer.actions[own[k]], 2 * MOST_TICKS));
    const bar = { ends: [0, own.length - 1], ticks: { tickvals, ticktext } };
    return { entries: own.map((_, k) => ({ colour: shade(k) })), entryAt, bar };
  }
  const entries = own.map((a, k) => ({
    colour: layer.colours?.[a] ?? DATA.palette[k],
    name: layer.graded && layer.levels[a] !== null ? undefined : layer.actions[a],
  }));
  const levels = layer.graded && layer.levels.filter((level) => level !== null);
  return { entries, entryAt, bar: levels && { ends: [levels[0], levels.at(-1)] } };
}

function heatmap(view, heightAt, textAt, room) {
  const { x, y } = view;
  const grid = (read, empty) => {
    const rows = Array.from(y?.labels ?? [0], () => new Array(x.labels.length).fill(empty));
    view.states.forEach((s) => (rows[y ? y.codes[s] : 0][x.codes[s]] = read(s)));
    return rows;
  };
  const gap = room.across > 7 && room.up > 7 ? 1 : 0;
  const trace = { type: "heatmap", x: x.edges, y: y?.edges ?? [-0.5, 0.5], xgap: gap, ygap: gap };
  const fits = (s) => (textAt(s).length + 0.4) * LETTER < room.across;
  if (textAt && room.up > 14 && view.states.length <= 2500 && view.states.every(fits)) {
    const text = grid((s) => asText(textAt(s)), "");
    Object.assign(trace, { text, texttemplate: "%{text}", textfont: { size: 11 } });
  }
  return { ...trace, z: grid(heightAt, null) };
}

function valueTraces(view, room) {
  const colours = { colorscale: gradient(), colorbar: colourBar(DATA.valueName), showscale: true };
  if (view.kind === "dots") {
    const color = view.states.map((s) => valueAt(view, s));
    return [markers(view, view.states, { size: 7, color, ...colours })];
  }
  const short = (s) =>
    String(valueAt(view, s) === null ? "" : Number(valueAt(view, s).toPrecision(4)));
  return [{ ...heatmap(view, (s) => valueAt(view, s), short, room), ...colours }];
}

function actionTraces(view, room) {
  const { layer } = view;
  const { entries, entryAt, bar } = entriesOf(view);
  const traces = entries
    .filter((e) => e.name !== undefined)
    .map((e) => key(e.name, square(e.colour)));
  if (bar) {
    const colorbar = { ...colourBar(layer.title), ...bar.ticks };
    const scale = { color: bar.ends, colorscale: gradient(), showscale: true, colorbar };
    traces.push({ ...key("", scale), showlegend: false });
  }
  if (view.kind === "dots") {
    const color = view.states.map((s) => entries[entryAt(s)].colour);
    return [markers(view, view.states, { size: 7, color }), ...traces];
  }
  const n = entries.length;
  const colorscale = entries.flatMap(({ colour }, k) => [
    [k / n, colour],
    [(k + 1) / n, colour],
  ]);
  const written = bar ? (s) => layer.actions[actionAt(view, s)] : undefined;
  const colours = { colorscale, zmin: -0.5, zmax: n - 0.5, showscale: false };
  return [{ ...heatmap(view, entryAt, written, room), ...colours }, ...traces];
}

function curveTraces(view, room) {
  const states = [...view.states].sort((s, t) => view.x.codes[s] - view.x.codes[t]);
  const marker = { color: DATA.palette[0], size: room.across > 5 ? 7 : 3 };
  const mode = view.x.numeric && !view.layer ? "lines+markers" : "markers";
  return [markers(view, states, marker, { mode, line: { color: marker.color, width: 1.5 } })];
}

function markTraces(view, room) {
  const { model } = view;
  const states = view.states.filter((s) => s in model.marked);
  if (!states.length) return [];
  const mixes = model.marked[states[0]] !== "";
  const cell = Math.min(room.across, room.up);
  const marker = mixes
    ? { symbol: "diamond", color: "white", line: { color: "black", width: 2 }, size: 13 }
    : { color: "black", size: 6 };
  const size = mixes && states.length <= 10 ? marker.size : Math.min(marker.size, cell / 2);
  const drawn = markers(view, states, { ...marker, size: Math.max(size, 2) });
  const name = mixes && states.length === 1 ? `randomises: ${model.marked[states[0]]}` : model.mark;
  return states.length > MOST_DOTS ? [] : [drawn, key(name, marker)];
}

function hatchTraces(view) {
  const distorted = new Set(view.hatched ? view.model.distorted : []);
  const states = view.states.filter((s) => distorted.has(s));
  if (!states.length) return [];
  const legend = { name: DATA.distortedName, showlegend: true };
  if (view.kind === "curve" || view.kind === "dots") {
    return [markers(view, states, { symbol: "x-thin-open", size: 12, color: "black" }, legend)];
  }
  const [across, up] = [view.x.edges, view.y?.edges ?? [-0.5, 0.5]];
  const isIn = (column, row) =>
    column >= 0 && column < across.length - 1 && distorted.has(stateAt(view, { column, row }));
  const [x, y] = [[], []];
  for (const { column, row } of states.map((s) => cellOf(view, s))) {
    if (isIn(column - 1, row)) continue; // one box covers a run of cells
    let end = column + 1;
    while (isIn(end, row)) end++;
    x.push(across[column], across[end], across[end], across[column], null);
    y.push(up[row], up[row], up[row + 1], up[row + 1], null);
  }
  const fillpattern = {
    shape: "/",
    fgcolor: "#222",
    bgcolor: "rgba(255,255,255,0.35)",
    size: 7,
    solidity: 0.12,
  };
  return [{ type: "scatter", mode: "none", fill: "toself", fillpattern, x, y, ...legend }];
}

function outlines(view, states, line) {
  const [x, y] = [[], []];
  for (const { column, row } of states.map((s) => cellOf(view, s))) {
    x.push(...[0, 1, 1, 0, 0].map((k) => view.x.edges[column + k]), null);
    y.push(...[0, 0, 1, 1, 0].map((k) => view.y.edges[row + k]), null);
  }
  return { type: "scatter", mode: "lines", x, y, line, showlegend: false };
}

function ringTraces(view, room) {
  if (!view.rings.length) return [];
  const size =
    view.kind === "map" ? Math.min(Math.max(Math.min(room.across, room.up), 14), 44) : 20;
  const isWritten = view.kind === "map" && !view.layer && size > 14; // a ring would hide the number
  const ring = (color, width) => ({ size, color: "rgba(0,0,0,0)", line: { color, width } });
  const name = view.finding.status === "fails" ? "counterexample" : "the finding's states";
  return [
    ...[
      ["white", 6],
      [RING, 3],
    ].map(([color, width]) => ({
      ...(isWritten
        ? outlines(view, view.rings, { color, width })
        : markers(view, view.rings, ring(color, width))),
      cliponaxis: false,
    })),
    key(name, { ...ring(RING, 3), size: 13, symbol: isWritten ? "square" : "circle" }),
  ];
}

function shownRange(view, k) {
  const variable = [view.x, view.y][k];
  return view.ranges[k] ?? (variable ? [variable.edges[0], variable.edges.at(-1)] : [-0.5, 0.5]);
}

function placesIn({ centres }, [low, high]) {
  return centres.map((_, k) => k).filter((k) => centres[k] >= low && centres[k] <= high);
}

function axisOf(variable, range, pixels) {
  const axis = {
    title: { text: asText(variable.name), standoff: 6 },
    range: [...range],
    type: "linear",
  };
  const places = placesIn(variable, range);
  const { centres, numeric } = variable;
  // Whole numbers, or a few of any kind, each get a tick if there is room.
  const perUnit = pixels / (range[1] - range[0]);
  const isApart = (k, i) => !i || (centres[k] - centres[k - 1]) * perUnit > 24;
  const isFew = places.length <= MOST_TICKS || centres.every(Number.isInteger);
  if (numeric && !(places.length && isFew && places.every(isApart))) return axis;
  const every = numeric ? 1 : Math.ceil((places.length * 24) / pixels);
  const ticks = places.filter((_, k) => k % every === 0);
  const ticktext = ticks.map((k) => asText((variable.ticks ?? variable.labels)[k]));
  return { ...axis, tickvals: ticks.map((k) => centres[k]), ticktext };
}

function tracesOf(view, room) {
  const { x, y, layer, kind, model } = view;
  if (kind === "none") return [];
  const body = kind === "curve" ? curveTraces : layer ? actionTraces : valueTraces;
  const hasCells = kind === "map" || kind === "strip";
  const hasGaps = hasCells && view.cells.size < x.labels.length * (y?.labels.length ?? 1);
  return [
    ...body(view, room),
    ...(layer ? [...hatchTraces(view), ...markTraces(view, room)] : []),
    ...(hasGaps ? [key(noState(model), square("white"))] : []),
    ...ringTraces(view, room),
  ];
}

// Plotly lays a legend out in columns as wide as its widest entry.
function legendHeight(names, width) {
  const lines = names.flatMap((name) => name.split("<br>"));
  const widest = Math.max(0, ...lines.map((line) => line.length)) * LETTER + SWATCH;
  return LINE * Math.ceil(lines.length / Math.max(Math.floor(width / widest), 1));
}

function verticalAxis(view, pixels) {
  if (view.y) return axisOf(view.y, shownRange(view, 1), pixels);
  if (view.kind === "strip") {
    return { range: shownRange(view, 1), fixedrange: true, showticklabels: false, ticks: "" };
  }
  const range = view.ranges[1] ?? heightsIn(view, shownRange(view, 0));
  return { title: { text: view.layer?.title ?? DATA.valueName }, range: [...range] };
}

// `title` is for a saved image; the page says the same in its selectors. Sizes are tuned, in pixels.
function figureOf(view, width, title = []) {
  const { x, y, kind } = view;
  const rows = kind === "strip" ? 1 : (y?.labels.length ?? Infinity);
  const tall = Math.min(70 * rows, 380, Math.max(0.75 * width, 240));
  const shown = (variable, k) => (variable && placesIn(variable, shownRange(view, k)).length) || 1;
  const data = tracesOf(view, { across: (width - 130) / shown(x, 0), up: tall / shown(y, 1) });

  const letters = Math.floor((width - SWATCH - 20) / LETTER);
  const listed = data.filter((trace) => trace.showlegend);
  const names = listed.map((trace) => (trace.name = wrapped(trace.name, letters)));
  const heading = title.map((line) => wrapped(line, letters)).join("<br>");
  const top = 16 + LINE * heading.split("<br>").length;
  const longest = x.numeric ? 0 : leastBy(x.ticks ?? x.labels, (l) => -l.length).length;
  const bottom = 60 + 0.7 * LETTER * longest + legendHeight(names, width);
  const frame = {
    automargin: true,
    showgrid: kind === "curve",
    zeroline: false,
    showline: true,
    mirror: true,
    linecolor: "#888",
    ticks: "outside",
    exponentformat: "power", // and not "2.5n"
  };
  const corner = { x: 0, xref: "container", yref: "container" };
  const layout = {
    width,
    height: top + tall + bottom,
    margin: { t: top, r: 12, b: bottom, l: kind === "strip" ? 12 : 50 },
    font: { family: "system-ui, Arial, sans-serif", size: 13, color: "#1c1c1c" },
    title: {
      ...corner,
      y: 1,
      yanchor: "top",
      text: heading,
      font: { size: 13 },
      pad: { t: LINE, l: 12 },
    },
    xaxis: { ...frame, ...axisOf(x, shownRange(view, 0), width - 100) },
    yaxis: { ...frame, ...verticalAxis(view, tall) },
    legend: {
      ...corner,
      y: 0,
      yanchor: "bottom",
      orientation: "h",
      traceorder: "normal",
      itemclick: false,
      itemdoubleclick: false,
    },
    showlegend: listed.length > 0,
    hovermode: false,
  };
  return { data, layout };
}

// A curve's vertical range follows the part of it that is on show.
function heightsIn(view, [left, right]) {
  const points = view.states.map((s) => pointOf(view, s));
  const heights = points
    .filter(([x, y]) => x >= left && x <= right && y !== null)
    .map(([, y]) => y);
  if (!heights.length) return [0, 1];
  const [low, high] = [leastBy(heights, (y) => y), leastBy(heights, (y) => -y)];
  const margin = 0.07 * (high - low || Math.abs(high) || 1);
  return [low - margin, high + margin];
}
