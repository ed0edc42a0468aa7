// The selectors, the pointer and the keyboard. Labels only ever reach the page as text.
const [frame, plot, cursor, readout, controls] = [
  "frame",
  "plot",
  "cursor",
  "readout",
  "controls",
].map(byId);
const HINT = "Point at a state or tap it, or use the arrow keys.";
const IMAGE_WIDTH = 800; // pixels, at three to the point in a PNG
const REACH = 14; // tuned: pixels within which a pointer finds a dot
const MOST_RUNS = 12; // tuned: stretches of one action that are worth spelling out
const CONFIG = {
  displaylogo: false,
  displayModeBar: true,
  doubleClick: false,
  showTips: false,
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d"]],
};
let view;
let dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom"; // a finger must scroll

function byId(id) {
  return document.getElementById(id);
}

function element(name, properties, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

async function render() {
  view = viewOf(location.hash);
  view.kind = kindOf(view);
  showControls();
  showFinding();
  await draw();
}

async function draw() {
  const { data, layout } = figureOf(view, frame.clientWidth);
  await Plotly.react(plot, data, { ...layout, dragmode }, CONFIG);
  byId("note").textContent = notes().filter(Boolean).join(" ");
  byId("whole").disabled = !view.ranges.some(Boolean);
  point(view.chosen);
}

// A change of view is a step in the history; a zoom or a move of the cursor is not.
function go(changes, forget = []) {
  const asked = addressOf(view);
  forget.forEach((name) => asked.delete(name));
  Object.entries(changes).forEach(([name, value]) => asked.set(name, value));
  history.pushState(null, "", `#${asked}`);
  return render();
}

function remember() {
  history.replaceState(null, "", `#${addressOf(view)}`);
}

function selector(title, id, options, chosen, change) {
  const select = element("select", {
    id,
    onchange: () => change(options[select.selectedIndex][1]),
  });
  for (const [text, value] of options) select.add(new Option(text, text, false, value === chosen));
  return element("label", {}, `${title} `, select);
}

function showControls() {
  const { model, x, y, layer } = view;
  const afresh = ["xrange", "yrange", "state"];
  const focused = controls.contains(document.activeElement) && document.activeElement.id;
  const free = model.variables.filter((each) => each.labels.length > 1 || each === x || each === y);
  const names = free.map(({ name }) => [name, name]);
  const shows = [...DATA.layers.map(({ name }) => [name, name]), [`${DATA.valueName}s`, "values"]];
  const models = DATA.models.map(({ name, when }, k) => [[when, name].filter(Boolean).join(", "), k]);
  const hatch = element("input", { id: "hatch", type: "checkbox", checked: view.hatched });
  hatch.onchange = () => go({ hatch: hatch.checked ? "yes" : "no" });
  const labels = [
    selector("Show", "show", shows, layer?.name ?? "values", (show) =>
      go({ show }, y ? [] : ["yrange"]),
    ),
    models.length > 1 &&
      selector(model.when ? "at" : "with", "model", models, DATA.models.indexOf(model), (k) =>
        go({ model: k }, afresh),
      ),
    free.length > 1 &&
      selector("across", "x", names, x.name, (name) =>
        go({ x: name, y: name === y?.name ? x.name : (y?.name ?? "") }, afresh),
      ),
    free.length > 1 &&
      selector("up", "y", [...names, ["(none)", ""]], y?.name ?? "", (name) =>
        go(
          { y: name, x: name === x.name ? (y ?? free.find((each) => each !== x)).name : x.name },
          afresh,
        ),
      ),
    ...view.fixed
      .filter(({ variable }) => free.includes(variable))
      .map(({ variable, code, possible }) => {
        const options = possible.map((each) => [variable.labels[each], each]);
        const change = (each) => go({ [`at.${variable.name}`]: variable.labels[each] }, ["state"]);
        return selector(
          `${variable.name} =`,
          `fixed-${model.variables.indexOf(variable)}`,
          options,
          code,
          change,
        );
      }),
    layer &&
      model.distorted.length > 0 &&
      element("label", {}, hatch, " mark what the caps distort"),
  ];
  controls.replaceChildren(...labels.filter(Boolean));
  if (focused) byId(focused)?.focus();
  byId("query").placeholder = model.variables
    .map(({ labels, codes }) => labels[codes[model.start]])
    .join(", ");
}

function showFinding() {
  const { finding, model } = view;
  const box = Object.assign(byId("finding"), {
    hidden: !finding,
    className: `card ${finding?.status}`,
  });
  if (!finding) return;
  const address = `#finding=${DATA.findings.indexOf(finding)}`;
  const links = finding.states.map((s, k) =>
    element("a", { href: `${address}&state=${s}`, title: stateText(model, s) }, `State ${k + 1}`),
  );
  const outside = new Set(finding.states).size - new Set(view.rings).size;
  box.replaceChildren(
    element("p", {}, element("strong", {}, finding.outcome), ` ${finding.caption}`),
    element(
      "p",
      {},
      finding.model ? `It is shown with larger caps than were solved: ${model.name}. ` : "",
      outside ? `Not in this slice: ${outside} of its states.` : "",
    ),
    element("p", {}, ...links, element("a", { href: "#" }, "Close")),
  );
}

function notes() {
  const { model, x, y, layer, kind } = view;
  const cropped = ["x", "y"].filter(
    (axis, k) =>
      view[axis] && placesIn(view[axis], shownRange(view, k)).length < view[axis].labels.length,
  );
  const zoomed = cropped.map((axis) => {
    const { name, labels, edges } = view[axis];
    const [low, high] = view.ranges[axis === "x" ? 0 : 1];
    const beyond =
      layer && changesAlong(view, axis).some((k) => edges[k] <= low || edges[k] >= high);
    const rest = layer
      ? `; outside it the action ${beyond ? "changes too" : "does not change"} along ${name}`
      : "";
    return `Part of ${name} is shown, which runs from ${labels[0]} to ${labels.at(-1)}${rest}.`;
  });
  return [
    kind === "none" && `${x.name} and ${y.name} make too many cells to draw. Choose other axes.`,
    layer && !y && x.numeric && runsText(),
    ...zoomed,
    DATA.models.length === 1 && model.when && `This is ${model.when}.`,
    model.note,
  ];
}

function runsText() {
  const { x, layer } = view;
  const runs = [];
  for (const s of [...view.states].sort((a, b) => x.codes[a] - x.codes[b])) {
    const action = view.model.marked[s] ? "randomises" : layer.actions[actionAt(view, s)];
    const label = x.labels[x.codes[s]];
    if (runs.at(-1)?.action !== action) runs.push({ action, first: label });
    runs.at(-1).last = label;
  }
  const said = runs.map(
    ({ action, first, last }) => `${action} at ${first}${first === last ? "" : ` to ${last}`}`,
  );
  return runs.length <= MOST_RUNS && `By ${x.name}: ${said.join("; ")}.`;
}

// From the axes' units to pixels in the window, and back.
function geometry() {
  const box = plot.querySelector(".nsewdrag").getBoundingClientRect();
  const [[left, right], [low, high]] = [plot.layout.xaxis.range, plot.layout.yaxis.range];
  return {
    box,
    toPixels: ([x, y]) => [
      box.left + (box.width * (x - left)) / (right - left),
      box.bottom - (box.height * (y - low)) / (high - low),
    ],
    toUnits: (x, y) => [
      left + ((right - left) * (x - box.left)) / box.width,
      low + ((high - low) * (box.bottom - y)) / box.height,
    ],
  };
}

function cellUnder({ clientX, clientY }) {
  if (!view || view.kind === "none" || !plot.querySelector(".nsewdrag")) return undefined;
  const { box, toPixels, toUnits } = geometry();
  if (clientX < box.left || clientX > box.right || clientY < box.top || clientY > box.bottom)
    return undefined;
  if (view.kind === "dots") {
    const away = (s) =>
      Math.hypot(...toPixels(pointOf(view, s)).map((at, k) => at - [clientX, clientY][k]));
    const nearest = leastBy(view.states, away);
    if (away(nearest) <= REACH) return cellOf(view, nearest);
  }
  const place = ({ edges }, at) =>
    at < edges[0] ? -1 : edges.findIndex((_, k) => at < edges[k + 1]);
  const [x, y] = toUnits(clientX, clientY);
  const cell = { column: place(view.x, x), row: view.y ? place(view.y, y) : 0 };
  return cell.column < 0 || cell.row < 0 ? undefined : cell;
}

// Read a cell out, and put the cursor round it.
function point(cell) {
  readout.textContent = cell ? cellText(view, cell) : HINT;
  readout.classList.toggle("reading", Boolean(cell));
  cursor.hidden = true;
  if (!cell || view.kind === "none") return;
  const { box, toPixels } = geometry();
  const s = stateAt(view, cell);
  const [across, up] = [view.x.edges, view.y?.edges ?? [-0.5, 0.5]];
  let corners = [0, 1].map((k) => toPixels([across[cell.column + k], up[cell.row + 1 - k]]));
  if (view.kind === "curve" || view.kind === "dots") {
    if (s === undefined || pointOf(view, s)[1] === null) return;
    corners = [0, 1].map(() => toPixels(pointOf(view, s)));
  }
  const [[left, top], [right, bottom]] = corners;
  if (right < box.left || left > box.right || bottom < box.top || top > box.bottom) return;
  const origin = frame.getBoundingClientRect();
  const extent = (from, to, start) => [
    (from + to - Math.max(to - from, REACH)) / 2 - start,
    Math.max(to - from, REACH),
  ];
  const [x, width] = extent(Math.max(left, box.left), Math.min(right, box.right), origin.left);
  const [y, height] = extent(Math.max(top, box.top), Math.min(bottom, box.bottom), origin.top);
  Object.assign(cursor.style, {
    left: `${x}px`,
    top: `${y}px`,
    width: `${width}px`,
    height: `${height}px`,
  });
  cursor.hidden = false;
}

function choose(cell) {
  view.chosen = cell;
  let moved = false;
  [view.x, view.y].forEach((variable, k) => {
    const [range, at] = [view.ranges[k], variable?.centres[k ? cell.row : cell.column]];
    if (!variable || !range || (at >= range[0] && at <= range[1])) return;
    const half = (range[1] - range[0]) / 2;
    [view.ranges[k], moved] = [[at - half, at + half], true];
  });
  remember();
  return moved ? draw() : point(cell);
}

function stepped(cell, along, by) {
  if (view.kind === "dots") {
    const other = along === "column" ? "row" : "column";
    const cells = view.states
      .map((s) => cellOf(view, s))
      .sort((a, b) => a[along] - b[along] || a[other] - b[other]);
    const here = cells.findIndex(({ column, row }) => column === cell.column && row === cell.row);
    return cells[Math.min(Math.max(here + by, 0), cells.length - 1)];
  }
  const last = ((along === "column" ? view.x : view.y)?.labels.length ?? 1) - 1;
  return { ...cell, [along]: Math.min(Math.max(cell[along] + by, 0), last) };
}

frame.addEventListener("keydown", (event) => {
  const move = {
    ArrowLeft: ["column", -1],
    ArrowRight: ["column", 1],
    ArrowDown: ["row", -1],
    ArrowUp: ["row", 1],
    Home: ["column", -Infinity],
    End: ["column", Infinity],
  }[event.key];
  if (!move || event.altKey || event.metaKey || event.ctrlKey) return; // Alt and left is Back
  event.preventDefault();
  const corner = (s) => cellOf(view, s).column + cellOf(view, s).row;
  const first = cellOf(view, view.rings[0] ?? leastBy(view.states, corner));
  const isArrow = Number.isFinite(move[1]);
  choose(
    view.chosen || !isArrow
      ? stepped(view.chosen ?? first, move[0], move[1] * (event.shiftKey ? 10 : 1))
      : first,
  );
});
frame.addEventListener(
  "pointermove",
  (event) => event.buttons || point(cellUnder(event) ?? view.chosen),
);
frame.addEventListener("pointerleave", () => point(view.chosen));
frame.addEventListener(
  "pointerdown",
  (event) => {
    const cell = cellUnder(event);
    if (!cell) return;
    frame.focus({ preventScroll: true });
    view.chosen = cell;
    remember();
    point(cell);
  },
  { capture: true },
);

byId("find").addEventListener("submit", async (event) => {
  event.preventDefault();
  const found = statesLike(view.model, byId("query").value);
  if (!found.length) {
    readout.textContent = `No state on this page fits that. One is ${stateText(view.model, view.model.start)}.`;
    return;
  }
  const inSlice = new Set(view.states);
  const state = found.find((s) => inSlice.has(s)) ?? found[0];
  await go({ state }, [
    "xrange",
    "yrange",
    ...view.fixed.map(({ variable }) => `at.${variable.name}`),
  ]);
  if (found.length > 1) readout.append(`. It is one of ${found.length} that fit.`);
});
byId("whole").addEventListener("click", () => go({ xrange: "all", yrange: "all" }));
plot.addEventListener("dblclick", () => go({ xrange: "all", yrange: "all" }));
byId("link").addEventListener("click", async () => {
  remember();
  const copied = await navigator.clipboard?.writeText(location.href).then(
    () => true,
    () => false,
  );
  readout.textContent = `${copied ? "Copied. " : ""}In any copy of this file, this view is at ${location.hash}`;
});
for (const format of ["png", "svg"]) {
  byId(format).addEventListener("click", () => {
    const { model, layer, finding } = view;
    const slice = view.fixed.map(
      ({ variable, code }) => `${variable.name} = ${variable.labels[code]}`,
    );
    const about = [layer?.name ?? `${DATA.valueName}s`, model.name, model.when, slice.join(", ")];
    const lines = [
      document.title,
      about.filter(Boolean).join("; "),
      finding && `${finding.outcome}: ${finding.caption}`,
    ];
    const figure = figureOf(view, IMAGE_WIDTH, lines.filter(Boolean));
    const size = {
      width: IMAGE_WIDTH,
      height: figure.layout.height,
      scale: format === "png" ? 3 : 1,
    };
    Plotly.downloadImage(figure, { format, ...size, filename: layer ? "policy" : "values" });
  });
}
document.addEventListener("click", ({ target }) => {
  const to = target.closest("#structure a") ? "viewer" : target.dataset?.to;
  // After the link is followed, so that Back returns to the place in the list.
  if (to) setTimeout(() => byId(to).scrollIntoView());
  if (to === "viewer") setTimeout(() => frame.focus({ preventScroll: true }));
});
byId("finding").addEventListener("click", (event) => {
  if (event.target.getAttribute("href") !== "#") return;
  event.preventDefault(); // an empty address would scroll to the top
  history.pushState(null, "", "#");
  render();
});
addEventListener("popstate", render);
addEventListener("resize", () => frame.clientWidth !== plot.layout?.width && draw());

render().then(() => {
  plot.on("plotly_relayout", (changes) => {
    dragmode = changes.dragmode ?? dragmode;
    const moved = ["xaxis", "yaxis"].map((axis) =>
      Object.keys(changes).some((name) => name.startsWith(`${axis}.range`)),
    );
    if (!moved.includes(true)) return;
    view.ranges = ["xaxis", "yaxis"].map((axis, k) =>
      moved[k] ? [...plot.layout[axis].range] : view.ranges[k],
    );
    remember();
    draw();
  });
  if (location.hash.length > 1) byId("viewer").scrollIntoView();
});
