// Draws the policy over two chosen variables. Labels only ever reach the page as text.
"use strict";
const { variables, actions, colours, taken, marked, mark, axes } = JSON.parse(
  document.getElementById("data").textContent,
);
const [controls, canvas, legend, readout] = ["controls", "map", "legend", "readout"].map((id) =>
  document.getElementById(id),
);
const PLOT = { left: 90, top: 10, width: 620, height: 400 };
let stateAt = () => undefined;

function selector(title, id, options, chosen) {
  const label = document.createElement("label");
  const select = document.createElement("select");
  select.id = id;
  options.forEach((text, value) => select.add(new Option(text, value)));
  select.value = chosen;
  select.addEventListener("change", draw);
  label.append(`${title} `, select);
  controls.append(label);
  return select;
}

const free = variables.filter((variable) => variable.levels.length > 1 || axes.includes(variable.name));
const names = free.map((variable) => variable.name);
const across = selector("across", "x", names, names.indexOf(axes[0]));
const up = selector("up", "y", [...names, "(none)"], axes[1] ? names.indexOf(axes[1]) : names.length);
const fixed = free.map((v, k) => selector(`${v.name} =`, `fixed-${k}`, v.levels, v.initial));

function draw() {
  const x = free[across.value];
  const y = up.value === across.value ? undefined : free[up.value];
  const others = free.map((_, k) => k).filter((k) => free[k] !== x && free[k] !== y);
  fixed.forEach((select, k) => (select.parentElement.hidden = !others.includes(k)));
  const wanted = others.map((k) => [free[k].codes, Number(fixed[k].value)]);
  const columns = x.levels.length;
  const rows = y ? y.levels.length : 1;
  const cells = new Map();
  taken.forEach((_, s) => {
    if (wanted.every(([codes, code]) => codes[s] === code)) {
      cells.set((y ? y.codes[s] : 0) * columns + x.codes[s], s);
    }
  });

  const height = y ? PLOT.height : 50;
  const [w, h] = [PLOT.width / columns, height / rows];
  const pen = blankCanvas(PLOT.left + PLOT.width + 20, PLOT.top + height + 50);
  const gap = Math.min(w, h) > 8 ? 0.5 : -0.2;
  for (const [cell, s] of cells) {
    const left = PLOT.left + (cell % columns) * w;
    const top = PLOT.top + height - (Math.floor(cell / columns) + 1) * h;
    pen.fillStyle = colours[taken[s]];
    pen.fillRect(left + gap, top + gap, w - 2 * gap, h - 2 * gap);
    if (marked[s]) {
      pen.fillStyle = "black";
      pen.beginPath();
      pen.arc(left + w / 2, top + h / 2, Math.min(4, w / 4, h / 4), 0, 2 * Math.PI);
      pen.fill();
    }
  }
  drawAxes(pen, x, y, height);
  drawLegend([...cells.values()]);
  stateAt = (left, top) => {
    const column = Math.floor((left - PLOT.left) / w);
    const row = Math.floor((PLOT.top + height - top) / h);
    return column >= 0 && column < columns ? cells.get(row * columns + column) : undefined;
  };
  readout.textContent = cells.size ? "Point at a cell to read it." : "No state has these values.";
}

function blankCanvas(width, height) {
  const scale = window.devicePixelRatio || 1;
  Object.assign(canvas, { width: width * scale, height: height * scale });
  Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
  const pen = canvas.getContext("2d");
  pen.scale(scale, scale);
  return pen;
}

function ticks(variable, room, length, write) {
  const count = variable.levels.length;
  const step = Math.ceil(count / room);
  for (let k = 0; k < count; k += step) write(variable.levels[k], ((k + 0.5) * length) / count, step);
}

function drawAxes(pen, x, y, height) {
  const bottom = PLOT.top + height;
  Object.assign(pen, { fillStyle: "#222", strokeStyle: "#888", font: "13px sans-serif" });
  Object.assign(pen, { textAlign: "center", textBaseline: "middle" });
  pen.strokeRect(PLOT.left, PLOT.top, PLOT.width, height);
  ticks(x, 15, PLOT.width, (text, at, step) =>
    pen.fillText(text, PLOT.left + at, bottom + 13, (step * PLOT.width) / x.levels.length - 4),
  );
  pen.fillText(x.name, PLOT.left + PLOT.width / 2, bottom + 36);
  if (!y) return;
  pen.textAlign = "right";
  ticks(y, 20, height, (text, at) => pen.fillText(text, PLOT.left - 6, bottom - at, 62));
  pen.textAlign = "center";
  pen.rotate(-Math.PI / 2);
  pen.fillText(y.name, -PLOT.top - height / 2, 10);
}

function drawLegend(states) {
  const used = [...new Set(states.map((s) => taken[s]))].sort((a, b) => a - b);
  const entries = used.map((action) => ["■", colours[action], actions[action]]);
  if (states.some((s) => marked[s])) entries.push(["●", "black", mark]);
  legend.replaceChildren(
    ...entries.map(([symbol, colour, text]) => {
      const item = document.createElement("li");
      const swatch = document.createElement("span");
      swatch.textContent = symbol;
      swatch.style.color = colour;
      item.append(swatch, ` ${text}`);
      return item;
    }),
  );
}

canvas.addEventListener("pointermove", (event) => {
  const s = stateAt(event.offsetX, event.offsetY);
  if (s === undefined) return;
  const values = variables.map((v) => `${v.name} = ${v.levels[v.codes[s]]}`).join(", ");
  readout.textContent = `${values}: ${actions[taken[s]]}${marked[s] ? ` (${mark})` : ""}`;
});
draw();
