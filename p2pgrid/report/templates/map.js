// Draws the map from what map_data.py put in the page. Users' names only ever go in as text.
"use strict";

const byId = (id) => document.getElementById(id);
const content = JSON.parse(byId("content").textContent);
const { nodes, lines, agents, units } = content;
const GREY = "#b0b0b0";
const DIVERGING = [[0, "#2166ac"], [0.5, "#f7f7f7"], [1, "#b2182b"]];
// For lines: the highest value in each class, its name and its colour.
const LOADINGS = [
  [50, "Under 50 % of its rating", GREY], [80, "50 to 80 %", "#56b4e9"],
  [99.99, "80 to 100 %", "#e69f00"], [Infinity, "At its rating", "#d55e00"],
];
const CHANGES = [
  [-1, "Less loaded", "#2166ac"], [1, "Within 1 point of loading", GREY],
  [Infinity, "More loaded", "#b2182b"],
];
const KINDS = {
  generator: "#0072b2", prosumer: "#009e73", consumer: "#e69f00", manager: "#333333", none: GREY,
};
const MOST_LISTED = 12;
// White around a label, which keeps it readable where a line runs through it.
const HALO = ["2px 0", "-2px 0", "0 2px", "0 -2px"].map((to) => `${to} 1px #fff`).join(", ");

function unpacked(packed) {
  const arrays = {};
  for (const [key, text] of Object.entries(packed)) {
    const raw = atob(text);
    const bytes = new Uint8Array(raw.length);
    for (let k = 0; k < raw.length; k++) bytes[k] = raw.charCodeAt(k);
    arrays[key] = new Float32Array(bytes.buffer);
  }
  return arrays;
}

const ours = content.figures && unpacked(content.figures);
const theirs = content.others && unpacked(content.others);
const steps = content.steps ?? [""];
const agentsAt = nodes.name.map(() => []);
agents.node.forEach((node, agent) => agentsAt[node].push(agent));
const otherAgent = new Map((content.otherAgents ?? []).map((name, k) => [name, k]));

const step = () => Number(byId("slider").value);
const view = () => (theirs ? byId("view").value : "this");
const chosenAgent = () => agents.name.indexOf(byId("agent").value);
const isShown = (elements, k) => byId("grid").value === "" || elements.grid[k] === +byId("grid").value;
const shownNodes = () => nodes.name.map((_, node) => node).filter((node) => isShown(nodes, node));
// Plotly reads some tags and entities in its labels.
const plain = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

function shown(value, signed = view() === "difference") {
  if (Number.isNaN(value)) return "-";
  const options = { maximumSignificantDigits: 4, signDisplay: signed ? "exceptZero" : "auto" };
  return (Math.abs(value) < 1e-7 ? 0 : value).toLocaleString("en", options);
}

function rowOf(arrays, key, at = step()) {
  const width = arrays[key].length / steps.length;
  return Array.from(arrays[key].subarray(at * width, (at + 1) * width));
}

// One step's figures in the chosen view. Agents are matched by name, as the results' may differ.
function figures(key, at = step()) {
  const mine = rowOf(ours, key, at);
  if (view() === "this") return mine;
  let other = rowOf(theirs, key, at);
  if (key === "power" || key === "agentPrice") {
    other = agents.name.map((name) => other[otherAgent.get(name)] ?? NaN);
  }
  if (view() === "other") return other;
  // The figures have seven digits, so a smaller difference is rounding.
  return mine.map((value, k) =>
    Math.abs(value - other[k]) < 1e-6 * Math.abs(value) ? 0 : value - other[k]);
}

function range(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return low <= high ? [low, high] : [NaN, NaN];
}

function segments(ends, look) {
  return {
    x: ends.flatMap((end) => [end[0], end[2], null]),
    y: ends.flatMap((end) => [end[1], end[3], null]),
    mode: "lines", hoverinfo: "skip", showlegend: false, ...look,
  };
}

function lineTraces() {
  const chosen = lines.name.map((_, line) => line).filter((line) => isShown(lines, line));
  const width = chosen.length > 300 ? 1.2 : 2.5;
  const joined = content.joints.filter((_, joint) => isShown({ grid: content.jointGrids }, joint));
  const joints = segments(joined, { line: { color: GREY, width: 1, dash: "dot" } });
  let text = lines.name.map((name) => `Line ${plain(name)}`);
  let drawn = [segments(chosen.map((line) => lines.ends[line]), { line: { color: GREY, width } })];
  if (ours) {
    const [loading, flow] = [figures("loading"), figures("flow")];
    const classes = view() === "difference" ? CHANGES : LOADINGS;
    const classOf = loading.map((value) => classes.findIndex(([most]) => (value || 0) < most));
    drawn = classes.map(([, name, color], k) =>
      segments(chosen.filter((line) => classOf[line] === k).map((line) => lines.ends[line]), {
        name, showlegend: true, line: { color, width: color === GREY ? width : 2 * width },
      }));
    text = text.map((name, k) =>
      `${name}<br>Flow ${shown(flow[k])} ${units.power}<br>Loading ${shown(loading[k])} %`);
  }
  // A line has no details of its own on hover, so an unseen dot at its middle holds them.
  const middles = {
    x: chosen.map((line) => (lines.ends[line][0] + lines.ends[line][2]) / 2),
    y: chosen.map((line) => (lines.ends[line][1] + lines.ends[line][3]) / 2),
    text: chosen.map((line) => text[line]), mode: "markers", hoverinfo: "text", showlegend: false,
    marker: { opacity: 0, size: 6, color: "#555" },
  };
  return [joints, ...drawn, middles];
}

function nodeTexts() {
  const [price, voltage, power] = ours ? ["price", "voltage", "power"].map((k) => figures(k)) : [];
  return nodes.name.map((name, node) => {
    const rows = [plain(name)];
    if (ours) rows.push(`Price ${shown(price[node])} ${plain(units.price)}`);
    if (ours && !Number.isNaN(voltage[node])) rows.push(`Voltage ${shown(voltage[node])} pu`);
    for (const agent of agentsAt[node].slice(0, 8)) {
      const what = ours ? `net output ${shown(power[agent])} ${units.power}` : agents.kind[agent];
      rows.push(`${plain(agents.name[agent])}: ${what}`);
    }
    if (agentsAt[node].length > 8) rows.push(`and ${agentsAt[node].length - 8} more`);
    return rows.join("<br>");
  });
}

function dots(chosen, texts, marker, look = {}) {
  const usual = Math.min(16, Math.max(5, 130 / Math.sqrt(shownNodes().length)));
  // Among many feeders, the buses of the grid that they hang from stand out.
  const isTop = (node) => usual < 10 && !nodes.isFeeder?.[node] && nodes.isFeeder?.includes(true);
  const [size, labels] = [chosen.map((node) => (isTop(node) ? 1.8 * usual : usual)), spacedLabels()];
  return {
    x: chosen.map((node) => nodes.at[node][0]), y: chosen.map((node) => nodes.at[node][1]),
    hovertext: chosen.map((node) => texts[node]), customdata: chosen, hoverinfo: "text",
    text: chosen.map((node) => labels.get(node)?.text ?? ""), textfont: { size: 10, shadow: HALO },
    textposition: chosen.map((node) => labels.get(node)?.side ?? "top center"),
    mode: "markers+text", cliponaxis: false,
    marker: { size, opacity: 1, line: { color: "#404040", width: 0.5 }, ...marker }, showlegend: false, ...look,
  };
}

// The words with which all agents' names begin, such as a grid's, tell none of them apart.
const sharedStart = agents.name.length < 2 ? "" : agents.name.reduce((start, name) => {
  while (start && !name.startsWith(start)) start = start.replace(/\S*\s*$/, "");
  return start;
}, agents.name[0].replace(/\S+\s*\S*$/, ""));

function labelOf(node, isCrowded) {
  if (content.hasSupplier && node === content.root) return "Supplier";
  if (isCrowded) return content.grids?.[content.gridLabels?.indexOf(node)] ?? "";
  const names = agentsAt[node].map((agent) => agents.name[agent].slice(sharedStart.length));
  return names.length > 2 ? `${names.length} ${units.noun}s` : names.join(", ").slice(0, 40);
}

// By node, each label that fits on some side of its dot. A crowded map has only its grids' names.
function spacedLabels() {
  const [labels, everyNode] = [new Map(), shownNodes()];
  const isCrowded = everyNode.length > 100;
  // The colour bar and the legend take some of the room.
  const room = [byId("map").clientWidth - (ours ? 110 : 20), byId("map").clientHeight - 70];
  const ranges = [0, 1].map((k) => axis(k).range);
  const pixel = (node) =>
    ranges.map(([low, high], k) => (room[k] * (nodes.at[node][k] - low)) / (high - low));
  // What is taken, each as its centre and half its width.
  const [dotBoxes, labelBoxes] = [everyNode.map((node) => [...pixel(node), isCrowded ? 2 : 7]), []];
  for (const node of everyNode) {
    const text = labelOf(node, isCrowded);
    if (!text) continue;
    const [[x, y], half] = [pixel(node), 3.5 * text.length + 2];
    const hidden = (boxes, [u, v]) =>
      boxes.filter(([p, q, other]) => Math.abs(u - p) < half + other && Math.abs(v - q) < 13).length;
    const [best] = Object.entries({
      "middle right": [x + half + 10, y], "middle left": [x - half - 10, y],
      "top center": [x, y + 16], "bottom center": [x, y - 16],
    }).filter(([, at]) => at[0] > half - 12 && at[0] < room[0] - half + 12 && !hidden(labelBoxes, at))
      .sort(([, one], [, other]) => hidden(dotBoxes, one) - hidden(dotBoxes, other));
    if (best && (isCrowded || !hidden(dotBoxes, best[1]))) {
      labels.set(node, { text: plain(text), side: best[0] });
      labelBoxes.push([...best[1], half]);
    }
  }
  return labels;
}

function nodeTraces() {
  const [everyNode, texts] = [shownNodes(), nodeTexts()];
  if (!ours) {
    const kindOf = agentsAt.map((here) => {
      const kinds = new Set(here.map((agent) => agents.kind[agent]));
      if (kinds.size > 1) kinds.delete("manager");
      return kinds.size > 1 ? "prosumer" : [...kinds][0] ?? "none";
    });
    return Object.entries(KINDS).map(([kind, color]) =>
      dots(everyNode.filter((node) => kindOf[node] === kind), texts, { color }, {
        name: kind === "none" ? "No agent" : kind[0].toUpperCase() + kind.slice(1), showlegend: true,
      }));
  }
  const key = byId("colour").value;
  const values = figures(key);
  let [cmin, cmax] = range(everyNode.map((node) => values[node]));
  let title = key === "price" ? `Price, ${plain(units.price)}` : "Voltage, pu";
  // Without a least span, rounding in a uniform figure would fill the whole scale.
  const least = 1e-3 * (Math.max(...range(rowOf(ours, key)).map(Math.abs)) || 1);
  if (view() === "difference") {
    if (!cmin && !cmax) title += " (there is none)";
    cmax = Math.max(-cmin, cmax, least);
    [cmin, title] = [-cmax, `Difference in ${title[0].toLowerCase()}${title.slice(1)}`];
  } else if (cmax - cmin < least) {
    [cmin, cmax] = [cmin - least, cmax + least];
  }
  const colorbar = { title: { text: title, side: "right" }, thickness: 12, exponentformat: "none" };
  const colorscale = view() === "difference" ? DIVERGING : "Viridis";
  const known = everyNode.filter((node) => !Number.isNaN(values[node]));
  return [
    dots(everyNode.filter((node) => Number.isNaN(values[node])), texts, { color: "#fff" }),
    dots(known, texts, { color: known.map((node) => values[node]), cmin, cmax, colorscale, colorbar }),
  ];
}

// An agent's sales, largest first, as [partner, power]. A purchase is negative.
function tradesOf(agent) {
  const net = rowOf(ours, "toPeers");
  let trades = [];
  if (content.trades === "pro rata") {
    const otherSide = net.reduce((sum, each) => sum + (each * net[agent] < 0 ? each : 0), 0);
    trades = net.map((each, k) => [k, each * net[agent] < 0 ? (net[agent] * each) / otherSide : 0]);
  } else if (content.trades === "listed") {
    const [partner, sold] = [rowOf(ours, "partner"), rowOf(ours, "sold")];
    const count = sold.length / net.length;
    trades = sold.slice(agent * count, (agent + 1) * count)
      .map((power, k) => [partner[agent * count + k], power]);
  }
  return trades.filter(([, power]) => Math.abs(power) > 1e-7)
    .sort((one, other) => Math.abs(other[1]) - Math.abs(one[1])).slice(0, MOST_LISTED);
}

function add(parent, tag, text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }));
}

// Lists the chosen agent's trades beside the map, and returns their traces.
function showTrades() {
  const [agent, panel] = [chosenAgent(), byId("trades")];
  panel.replaceChildren();
  panel.hidden = agent < 0 || !ours;
  if (panel.hidden) return [];
  const of = (key) => rowOf(ours, key)[agent];
  const trades = tradesOf(agent);
  const rows = trades.map(([partner, power]) => [agents.name[partner], power, agents.node[partner]]);
  const rest = trades.reduce((left, [, power]) => left - power, of("toPeers"));
  if (Math.abs(rest) > 1e-4 * Math.abs(of("power")) + 1e-7) {
    rows.push([trades.length ? "all others, net" : "its peers, net", rest]);
  }
  if (Math.abs(of("toSupplier")) > 1e-7) rows.unshift(["the supplier", of("toSupplier"), content.root]);

  add(panel, "h2", agents.name[agent]);
  add(panel, "p", `This ${agents.kind[agent]} has a net output of ${shown(of("power"), false)} ` +
    `${units.power}, at a price of ${shown(of("agentPrice"), false)} ${units.price}` +
    `${theirs ? ", in this result" : ""}.${rows.length ? "" : " It does not trade now."}`);
  const table = add(panel, "table");
  for (const [name, power] of rows) {
    const row = add(table, "tr");
    add(row, "td", `${power > 0 ? "Sells to" : "Buys from"} ${name}`);
    add(row, "td", `${shown(Math.abs(power), false)} ${units.power}`);
  }
  if (!content.trades) add(panel, "p", "Single trades were not kept. Clear with --trades for them.");

  const here = nodes.at[agents.node[agent]];
  const widest = Math.max(...rows.map(([, power]) => Math.abs(power)));
  const ring = { size: 26, color: "rgba(0,0,0,0)", line: { color: "#cc79a7", width: 3 } };
  return [
    ...rows.filter(([, , node]) => node !== undefined).map(([, power, node]) =>
      segments([[...here, ...nodes.at[node]]], {
        opacity: 0.7, line: { color: "#cc79a7", width: 1 + 5 * Math.abs(power) / widest },
      })),
    { x: [here[0]], y: [here[1]], mode: "markers", marker: ring, hoverinfo: "skip", showlegend: false },
  ];
}

function axis(dimension) {
  const inside = shownNodes().map((node) => nodes.at[node]);
  const spans = [0, 1].map((k) => range(inside.map((at) => at[k])));
  const margin = 0.07 * Math.max(...spans.map(([low, high]) => high - low)) || 0.1;
  return { visible: false, range: [spans[dimension][0] - margin, spans[dimension][1] + margin] };
}

function draw() {
  const trades = showTrades();
  byId("when").textContent = content.hasDates ? steps[step()] : `Period ${steps[step()]}`;
  const layout = {
    xaxis: axis(0), yaxis: axis(1), uirevision: `zoom ${byId("grid").value}`,
    margin: { l: 10, r: 10, t: 20, b: 10 }, hovermode: "closest", dragmode: "pan",
    width: byId("map").clientWidth, height: byId("map").clientHeight,
    legend: { orientation: "h", y: 0, yanchor: "top", itemclick: false, itemdoubleclick: false },
  };
  const options = { scrollZoom: true, displayModeBar: false };
  Plotly.react("map", [...lineTraces(), ...trades, ...nodeTraces()], layout, options);
  if (steps.length > 1) Plotly.relayout("run", { "shapes[0].x0": timeOf(step()), "shapes[0].x1": timeOf(step()) });
}

// Of a range, the end that is further from zero.
const furthest = ([low, high]) => (-low > high ? low : high);

// The step at which two results differ most: in their prices, or else in their loadings.
function mostDifferentStep() {
  for (const key of ["price", "loading"]) {
    const sizes = steps.map((_, at) => Math.abs(furthest(range(figures(key, at)))) || 0);
    const [, largest] = range(sizes);
    if (largest > 0) return sizes.indexOf(largest);
  }
  return content.firstStep;
}

const timeOf = (at) => (content.hasDates ? steps[at] : at);

// The whole run in one strip, in which a click moves the slider.
function drawRun() {
  const x = steps.map((_, at) => timeOf(at));
  const [prices, loadings] = ["price", "loading"].map((key) =>
    steps.map((_, at) => range(figures(key, at))));
  const change = view() === "difference" ? "difference in " : "";
  const line = (color) => ({ mode: "lines", line: { color, width: 1, shape: "hv" }, hoverinfo: "none" });
  const traces = [
    { x, y: prices.map(([low]) => low), ...line("#0072b2"), showlegend: false },
    { x, y: prices.map(([, high]) => high), ...line("#0072b2"), fill: "tonexty",
      name: `Range of the ${change}price, ${plain(units.price)} (left)` },
  ];
  if (loadings.some(furthest)) {
    const name = `${change ? "Largest" : "Highest"} ${change}loading, % (right)`;
    traces.push({ x, y: loadings.map(furthest), ...line("#e69f00"), yaxis: "y2", name });
  }
  const cursor = { type: "line", x0: x[step()], x1: x[step()], yref: "paper", y0: 0, y1: 1 };
  Plotly.react("run", traces, {
    margin: { l: 50, r: 40, t: 24, b: 24 }, hovermode: "x", shapes: [cursor], showlegend: true,
    xaxis: { automargin: true }, yaxis: { fixedrange: true },
    yaxis2: { overlaying: "y", side: "right", showgrid: false, tickmode: "auto", fixedrange: true },
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
  }, { displayModeBar: false, responsive: true });
}

// Each further click on a dot goes on to the next agent there.
function pick(event) {
  const here = agentsAt[event.points[0].customdata] ?? [];
  if (!here.length) return;
  const name = agents.name[here[(here.indexOf(chosenAgent()) + 1) % here.length]];
  byId("agent").value = name;
  if (!ours) parent.postMessage({ agent: name }, "*");
  setTimeout(draw);
}

function start() {
  const hints = ["Point at a dot or a line for details. Scroll to zoom, and drag to move."];
  if (content.periodsPerStep > 1) {
    const which = lines.name.length ? "the fullest line" : "the highest price";
    hints.push(`Each step stands for ${content.periodsPerStep} periods, and shows that with ${which}.`);
  }
  byId("hint").textContent = hints.join(" ");
  for (const name of agents.name) add(byId("agents"), "option").value = name;
  (content.grids ?? []).forEach((name, k) => (add(byId("grid"), "option", name).value = k));
  const first = view() === "difference" ? mostDifferentStep() : content.firstStep;
  Object.assign(byId("slider"), { max: steps.length - 1, value: first ?? 0 });
  byId("view-field").hidden = !theirs;
  byId("agent-field").hidden = !ours;
  byId("colour-field").hidden = !ours || ours.voltage.every(Number.isNaN);
  byId("grid-field").hidden = !(content.grids?.length > 1);
  byId("time").hidden = byId("run").hidden = steps.length < 2;
  if (steps.length > 1) {
    drawRun();
    byId("view").addEventListener("input", drawRun);
    byId("run").on("plotly_click", (event) => {
      byId("slider").value = event.points[0].pointIndex;
      draw();
    });
  }
  draw();
  byId("map").on("plotly_click", pick);
  for (const id of ["slider", "view", "colour", "grid", "agent"]) {
    byId(id).addEventListener("input", draw);
  }
  addEventListener("resize", draw);
}

start();
