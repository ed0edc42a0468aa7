// The selectors, the pointer and the keyboard. Labels only ever reach the page as text.
const [frame, plot, cursor, readout, controls] = [
  "frame",
  "plot",
  "cursor",
  "readout",
  "controls",
].map(byId);
// The page as it was written, for a copy. Plotly makes its style sheets again.
const UNTOUCHED = document.documentElement.cloneNode(true);
UNTOUCHED.querySelectorAll("style[id]").forEach((style) => style.remove());
const DOWNLOAD_TIME = 60000; // milliseconds for which a browser may still read a saved copy
const HINT = "Point at a state or tap it, or use the arrow keys.";
const IMAGE_WIDTH = 800; // pixels, at three to the point in a PNG
const REACH = 14; // tuned: pixels within which a pointer finds a dot
const MOST_RUNS = 12; // tuned: stretches of one action that are worth spelling out
const CONFIG = {
  displaylogo: false,
  displayModeBar: true,
  doubleClick: false,
  showTips: false,
  modeBarButtons: [["zoom2d", "pan2d"]],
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
  const focused = document.activeElement?.id; // selectors and links are made anew
  showControls();
  showFinding();
  if (focused) byId(focused)?.focus({ preventScroll: true });
  announce(movedText());
  await draw();
}

function announce(text) {
  byId("moved").textContent = text;
}

function movedText() {
  const { model, fixed } = view;
  const moved = fixed.filter(({ missed }) => missed !== null);
  if (!moved.length) return "";
  const listed = (value) => moved.map((each) => `${each.variable.name} = ${value(each)}`).join(", ");
  const lack = model.partial ? "The page holds no such slice" : "There is no such slice";
  const shown = listed(({ variable, code }) => variable.labels[code]);
  return `${lack} with ${listed(({ missed }) => missed)}, so this is ${shown}.`;
}

function modelText({ name, when }) {
  return [when, name].filter(Boolean).join(", ");
}

// The axes on moving to another model. With every stage in it, the stage comes across.
function axesIn({ variables, staged }) {
  if (Boolean(staged) === Boolean(view.model.staged)) return {};
  const own = [view.x?.name, view.y?.name].filter((name) => variables.some((v) => v.name === name));
  const [x, y = ""] = staged ? [variables[0].name, ...own] : new Set([...own, ...DATA.axes]);
  return { x, y };
}

// The slice, the zoom and the chosen state stay, as far as the other model has them.
function goToModel(k) {
  const [axes, chosen] = [axesIn(DATA.models[k]), view.chosen && stateAt(view, view.chosen)];
  const state = chosen === undefined ? undefined : sameState(view.model, chosen, DATA.models[k]);
  const ranges = axes.x ? ["xrange", "yrange"] : view.y ? [] : ["yrange"];
  return go({ model: k, ...axes, ...(state !== undefined && { state }) }, ["state", ...ranges]);
}

async function draw() {
  const { data, layout } = figureOf(view, frame.clientWidth);
  await Plotly.react(plot, data, { ...layout, dragmode }, CONFIG);
  byId("note").textContent = notes().filter(Boolean).join(" ");
  // A button that is `disabled` would drop the keyboard's focus.
  for (const id of ["whole", "zoom-out"])
    byId(id).setAttribute("aria-disabled", !view.ranges.some(Boolean));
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
  const free = model.variables.filter((each) => each.labels.length > 1 || each === x || each === y);
  const names = free.map(({ name }) => [name, name]);
  const shows = [...DATA.layers.map(({ name }) => [name, name]), [`${DATA.valueName}s`, "values"]];
  const models = DATA.models.map((each, k) => [modelText(each), k]);
  const hatch = element("input", { id: "hatch", type: "checkbox", checked: view.hatched });
  hatch.onchange = () => go({ hatch: hatch.checked ? "yes" : "no" });
  const labels = [
    selector("Show", "show", shows, layer?.name ?? "values", (show) =>
      go({ show }, y ? [] : ["yrange"]),
    ),
    models.length > 1 &&
      selector(model.when ? "at" : "with", "model", models, DATA.models.indexOf(model), goToModel),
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
    element(
      "a",
      { id: `state-${k}`, href: `${address}&state=${s}`, title: stateText(model, s) },
      `State ${k + 1}`,
    ),
  );
  const outside = new Set(finding.states).size - new Set(view.rings).size;
  box.replaceChildren(
    element("p", {}, element("strong", {}, finding.outcome), ` ${finding.caption}`),
    element(
      "p",
      {},
      model.larger ? `It is shown with larger caps than were solved: ${model.name}. ` : "",
      outside ? `Not in this slice: ${outside} of its states.` : "",
    ),
    element("p", {}, ...links, element("a", { href: "#" }, "Close")),
  );
}

function notes() {
  const { model, x, y, layer, kind } = view;
  const zoomed = ["x", "y"].map((axis, k) => {
    const shown = view[axis] && placesIn(view[axis], shownRange(view, k));
    if (!shown || shown.length === view[axis].labels.length) return "";
    const { name, labels } = view[axis];
    const rest = layer ? beyondText(view, axis, shown) : "";
    return `Part of ${name} is shown, which runs from ${labels[0]} to ${labels.at(-1)}${rest}.`;
  });
  const isOpening = model.opening !== model.start && view.states.includes(model.opening);
  return [
    kind === "none" && `${x.name} and ${y.name} make too many cells to draw. Choose other axes.`,
    layer && !y && x.numeric && runsText(),
    isOpening && view.fixed.length > 0 && !view.states.includes(model.start) && DATA.openingNote,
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

// About the chosen cell, or else the middle, down to that cell and its neighbours.
function zoom(factor) {
  view.ranges = [view.x, view.y].map((variable, k) => {
    if (!variable) return undefined;
    const { centres, edges } = variable;
    const [[low, high], first, last] = [shownRange(view, k), edges[0], edges.at(-1)];
    const chosen = view.chosen?.[k ? "row" : "column"];
    const middle = centres[chosen] ?? (low + high) / 2;
    const place = chosen ?? leastBy([...centres.keys()], (i) => Math.abs(centres[i] - middle));
    const width = Math.max(factor * (high - low), 3 * (edges[place + 1] - edges[place]));
    if (width >= last - first) return undefined;
    const from = Math.min(Math.max(middle - width / 2, first), last - width);
    return [from, from + width];
  });
  remember();
  return draw();
}

function showAll() {
  if (view.ranges.some(Boolean)) go({ xrange: "all", yrange: "all" });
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
  if (event.altKey || event.metaKey || event.ctrlKey) return; // Alt and left is Back
  const factor = { "+": 1 / 2, "=": 1 / 2, "-": 2 }[event.key];
  if (factor) zoom(factor);
  if (!move) return;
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
  const [own, query] = [view.model, byId("query").value];
  const others = DATA.models.filter((each) => each.when === own.when || each.staged);
  const model = [own, ...others].find((each) => statesLike(each, query).length);
  if (!model) {
    const none = own.partial
      ? "The page holds only some of the states, and none of these fits that."
      : "No state on this page fits that.";
    readout.textContent = `${none} One is ${stateText(own, own.start)}.`;
    return;
  }
  const found = statesLike(model, query);
  const inSlice = new Set(model === own ? view.states : []);
  const state = found.find((s) => inSlice.has(s)) ?? found[0];
  const fixed = view.fixed.map(({ variable }) => `at.${variable.name}`);
  await go({ model: DATA.models.indexOf(model), ...axesIn(model), state }, [
    "xrange",
    "yrange",
    ...fixed,
  ]);
  if (found.length > 1) readout.append(`. It is one of ${found.length} that fit.`);
  if (model === own) return;
  const why = own.partial ? "The page does not hold that state" : "There is no such state";
  announce(`${why} at ${modelText(own)}, so this is at ${modelText(model)}.`);
});
byId("zoom-in").addEventListener("click", () => zoom(1 / 2));
byId("zoom-out").addEventListener("click", () => zoom(2));
byId("whole").addEventListener("click", showAll);
plot.addEventListener("dblclick", showAll);

// A file's address is a path on this computer, which would open nothing on another.
byId("link").hidden = !location.protocol.startsWith("http");
byId("link").addEventListener("click", async () => {
  remember();
  const copied = await navigator.clipboard?.writeText(location.href).then(
    () => true,
    () => false,
  );
  readout.textContent = `${copied ? "Copied: " : "This view is at "}${location.href}`;
});
byId("copy").addEventListener("click", () => {
  UNTOUCHED.dataset.view = addressOf(view);
  const page = new Blob(["<!doctype html>\n", UNTOUCHED.outerHTML], { type: "text/html" });
  const href = URL.createObjectURL(page);
  const download = `${document.title.replace(/[^\p{L}\p{N}_-]+/gu, "-")}-view.html`;
  element("a", { href, download }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_TIME);
  readout.textContent = `${download} is the whole report, and opens on this view.`;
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
    const figure = figureOf(view, IMAGE_WIDTH, byId("caption").checked ? lines.filter(Boolean) : []);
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
  if (!to) return;
  // After the link is followed, so that Back returns to the place in the list.
  setTimeout(() => {
    byId(to).scrollIntoView();
    const reached = to === "viewer" ? frame : Object.assign(byId(to), { tabIndex: -1 });
    reached.focus({ preventScroll: true }); // or the next Tab would scroll back
  });
});
byId("finding").addEventListener("click", (event) => {
  if (event.target.getAttribute("href") !== "#") return;
  event.preventDefault(); // an empty address would scroll to the top
  history.pushState(null, "", "#");
  frame.focus({ preventScroll: true });
  render();
});
addEventListener("popstate", render);
addEventListener("resize", () => frame.clientWidth !== plot.layout?.width && draw());

const saved = document.documentElement.dataset.view;
if (saved && location.hash.length < 2) history.replaceState(null, "", `#${saved}`);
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
