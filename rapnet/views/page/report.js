// Names reach the page only as text nodes, never as markup.

const data = JSON.parse(document.getElementById("data").textContent);
const COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#b07c00", "#3c96c8", "#000", "#777"];
const TABLE_ROWS = 25, PAGE_ROWS = 300, ROW = 24, MARGIN = 120;
const LOSSES = ["drop", "corrupt", "partition"], ALARMS = ["suspected", "deferred", "evicted", "refused", "crash", "restart", "pause", "quit"];
const $ = (id) => document.getElementById(id);
const state = { epoch: 1, lanes: data.ues.slice(0, data.ues.length > COLOURS.length ? 4 : undefined), rows: [], first: 0, selected: -1 };

function fill(element, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function number(value, digits = 6) {
  if (value === undefined || value === null) return "";
  const rounded = Number(value.toPrecision(digits));
  return rounded && (Math.abs(rounded) < 1e-3 || Math.abs(rounded) >= 1e9) ? rounded.toExponential() : String(rounded);
}
// A price can lie far below the smallest double.
const price = (log) => Math.abs(log) < 700 ? number(Math.exp(log), 3) : `e^${number(log, 4)}`;
const largest = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);
const smallest = (values) => values.reduce((a, b) => Math.min(a, b), Infinity);

// The allocation

function drawAllocation() {
  const epoch = data.result.epochs[state.epoch - 1];
  $("facts").textContent = !epoch ? "This epoch ended without an allocation." :
    `Capacity ${number(epoch.capacity)}, ${epoch.case} case. The ${epoch.rule} rule stopped as ` +
    `${epoch.stop_reason} after ${epoch.rounds} round${epoch.rounds === 1 ? "" : "s"} and ${number(epoch.seconds, 3)} s` +
    (epoch.gap === undefined ? "." : `, at most ${data.gaps[state.epoch - 1]} from the optimum.`) +
    ["welfare", "fairness"].map((key) => epoch[key] === undefined ? "" : ` Its ${key} is ${number(epoch[key], 4)}.`).join("");
  const ues = epoch ? epoch.ues : [], many = ues.length > TABLE_ROWS;
  const off = (ue) => ue.optimum === undefined ? undefined : ue.rate - ue.optimum;
  const found = ues.filter((ue) => ue.name.toLowerCase().includes($("search").value.toLowerCase()));
  if (many) found.sort((a, b) => Math.abs(off(b) || 0) - Math.abs(off(a) || 0));
  $("table-tools").hidden = !many;
  $("table-note").textContent =
    `Showing ${Math.min(found.length, TABLE_ROWS)} of ${found.length}, furthest from the optimum first.`;
  const top = largest(ues.map((ue) => Math.max(ue.rate, ue.optimum || 0))) || 1;
  const cell = (text, extra = "") => html("td", { class: `number ${extra}` }, text);
  $("allocation").replaceChildren(...found.slice(0, TABLE_ROWS).map((ue) => {
    const bar = html("div", { class: "bar" }, html("div", { style: `width:${100 * ue.rate / top}%` }));
    if (ue.optimum !== undefined) bar.append(html("i", { style: `left:${100 * ue.optimum / top}%` }));
    const missed = epoch.missed_targets.includes(ue.name);
    return html("tr", {}, html("td", {}, ue.name), cell(number(ue.efficiency), "channel"),
      cell(number(ue.share), "channel"), cell(number(ue.rate)), cell(number(ue.optimum)),
      cell(number(off(ue), 2)), cell(number(ue.target) + (missed ? " missed" : ""), missed ? "missed" : ""),
      html("td", {}, bar), html("td", {}, (ue.apps || []).map((app) => `${app.name} ${number(app.rate, 4)}`).join(", ")));
  }));
}

// Price and bids

function lineChart(target, rounds, series, label) {
  const [width, height, left, bottom] = [560, 250, 70, 36];
  const values = series.flatMap((line) => line.values).filter((value) => value !== null);
  fill(target, { viewBox: `0 0 ${width} ${height}` }, []).replaceChildren();
  const low = values.length ? smallest(values) : 0, span = Math.max(largest(values) - low, 0) || 1;
  const step = (width - left - 10) / rounds.length;
  const x = (index) => left + (index + 0.5) * step;
  const y = (value) => height - bottom - (value - low) / span * (height - bottom - 12);
  rounds.forEach((round, index) => {
    const edge = x(index) - step / 2, shade = round.abandoned ? "abandoned" : round.troubled ? "shade" : "";
    if (shade) target.append(svg("rect", { class: shade, x: edge, y: 6, width: step, height: height - bottom - 6 }));
    if (index && rounds[index - 1].abandoned) target.append(svg("line", { class: "cycle", x1: edge, x2: edge, y1: 6, y2: height - bottom }));
    if (index % Math.ceil(rounds.length / 12) === 0) target.append(svg("text", { x: x(index), y: height - 20, "text-anchor": "middle" }, round.round));
  });
  for (let tick = 0; tick <= 4 && values.length; tick++) {
    const value = low + span * tick / 4;
    target.append(svg("line", { class: "grid", x1: left, x2: width - 10, y1: y(value), y2: y(value) }),
      svg("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, label(value)));
  }
  target.append(svg("text", { x: (left + width) / 2, y: height - 3, "text-anchor": "middle" }, "round"));
  for (const { values, colour, dashed } of series) {
    // The line breaks at a missing bid, and where the negotiation began again.
    const joined = (i) => i && values[i - 1] !== null && rounds[i - 1].cycle === rounds[i].cycle;
    const d = values.map((value, i) => value === null ? "" : `${joined(i) ? "L" : "M"}${x(i)},${y(value)}h0`).join("");
    target.append(svg("path", { d, fill: "none", stroke: colour, "stroke-width": 2, "stroke-linecap": "round", "stroke-dasharray": dashed ? "4 5" : "none" }));
    if (rounds.length <= 30) values.forEach((value, i) => value === null || target.append(svg("circle", { cx: x(i), cy: y(value), r: 2.5, fill: colour })));
  }
}

function drawRounds() {
  const rounds = data.rounds.filter((round) => round.epoch === state.epoch);
  lineChart($("prices"), rounds, [{ values: rounds.map((round) => round.logPrice), colour: "#333" }], price);
  $("bids-caption").textContent = rounds.some((round) => round.ladder) ? "Demand at the rung nearest that price" : "Bids";
  const series = state.lanes.map((name, lane) => {
    const index = data.ues.indexOf(name);
    return { values: rounds.map((round) => round.bids[index]), colour: COLOURS[lane], dashed: lane >= 2 };
  });
  lineChart($("bids"), rounds, series, (value) => number(value, 3));
}

function drawLanes() {
  const chips = state.lanes.map((name, lane) => {
    const chip = html("button", { class: "chip", style: `color:${COLOURS[lane]}`, title: "Stop following" }, `${name} ×`);
    chip.onclick = () => { state.lanes.splice(lane, 1); drawAll(); };
    return chip;
  });
  const others = data.ues.filter((name) => !state.lanes.includes(name));
  const adder = html("select", { id: "follow", "aria-label": "Follow a UE" }, html("option", {}, "Follow a UE…"));
  for (const name of others) adder.append(html("option", {}, name));
  adder.onchange = () => { state.lanes = [...state.lanes, others[adder.selectedIndex - 1]].slice(-COLOURS.length); drawAll(); };
  $("lanes").replaceChildren(...chips, ...(others.length ? [adder] : []));
}

// The message sequence chart

const isHeartbeat = (row) => ["hello", "call"].includes(row.fields.type);
const hitsOn = (row, name) => (row.hits || []).filter(([ue]) => ue === name).map(([, kind]) => kind);

function fate(row, name) {
  const hits = hitsOn(row, name);
  if (hits.some((kind) => LOSSES.includes(kind))) return "lost";
  if (row.fields.attempt > 1 && !isHeartbeat(row)) return row.unheard ? "unheard retry" : "retry";
  return row.unheard ? "unheard" : hits.length ? "disturbed" : "";
}

const recipients = (row) => row.fields.ue ? [row.fields.ue] : state.lanes;
const isTrouble = (row) => row.decision ? ALARMS.includes(row.decision) : recipients(row).some((name) => fate(row, name) === "lost");

function decisionText({ decision, fields }) {
  if (decision === "case") return `the case is ${fields.case}, with ${fields.ues} UE${fields.ues === 1 ? "" : "s"}`;
  if (decision === "allocated") return `allocated: ${fields.stop_reason} after ${fields.rounds} rounds`;
  return `${decision}: ${fields.ue}` + (fields.reason ? `, as ${fields.reason}` : "");
}

function arrow(row, name, laneX) {
  const style = fate(row, name), y = ROW - 6, there = laneX(name);
  const [from, to] = row.up ? [there, MARGIN] : [MARGIN, there], sign = Math.sign(to - from);
  // A broadcast is one line, so each UE's own part of it is the stretch just before its lane.
  const start = row.fields.ue ? from : laneX(state.lanes[state.lanes.indexOf(name) - 1]);
  const end = style === "lost" ? to - sign * 22 : to;
  return svg("g", { class: style }, svg("line", { x1: start, x2: end, y1: y, y2: y }), style === "lost" ?
    svg("text", { x: end + sign * 6, y: y + 5, "text-anchor": "middle", style: "font-size:16px" }, "✕") :
    svg("path", { d: `M${end},${y}l${-8 * sign},-4v8z` }));
}

function caption(row) {
  const { type, attempt, prices, bids, rate, ue } = row.fields, values = prices || bids;
  const payload = values ? (values.length > 1 ? `${values.length} rungs` : number(values[0], 4)) : number(rate);
  const retry = attempt > 1 && !isHeartbeat(row) ? `(attempt ${attempt})` : "";
  const hits = [...new Set(recipients(row).flatMap((name) => hitsOn(row, name)))].join(", ");
  return svg("text", { x: MARGIN + 28, y: 13, class: ue ? fate(row, ue) : "" }, [type, payload, retry, hits && `– ${hits}`].filter(Boolean).join(" "));
}

function drawSequence() {
  const gap = Math.max(110, ($("scroller").clientWidth - MARGIN - 70) / Math.max(1, state.lanes.length));
  const laneX = (name) => MARGIN + gap * (state.lanes.indexOf(name) + 1);
  const width = MARGIN + gap * Math.max(1, state.lanes.length) + 50;
  const shown = state.rows.slice(state.first, state.first + PAGE_ROWS), height = shown.length * ROW + 8;
  const heads = [[MARGIN, "eNodeB"], ...state.lanes.map((name) => [laneX(name), name])];
  fill($("heads"), { width, height: 28 }, []).replaceChildren(...heads.map(([x, name]) =>
    svg("text", { x, y: 19, "text-anchor": "middle" }, name.length > 16 ? `${name.slice(0, 15)}…` : name)));
  const rows = shown.map((row, offset) => {
    const index = state.first + offset;
    const kind = row.decision ? (isTrouble(row) ? "alarm" : "decision") : "";
    const group = svg("g", { class: `row ${kind}`, transform: `translate(0,${offset * ROW})`, tabindex: 0, "data-index": index },
      svg("rect", { width, height: ROW }));
    if (!offset || shown[offset - 1].round !== row.round) group.append(svg("text", { x: 8, y: 17 }, row.round ? `round ${row.round}` : "opening"));
    if (row.decision) group.append(svg("text", { x: MARGIN + 28, y: 17 }, decisionText(row)));
    else group.append(...recipients(row).map((name) => arrow(row, name, laneX)), caption(row));
    group.onclick = group.onfocus = () => select(index);
    return group;
  });
  fill($("sequence"), { width, height }, []).replaceChildren(
    ...heads.map(([x]) => svg("line", { class: "lifeline", x1: x, x2: x, y1: 0, y2: height })), ...rows);
  $("position").textContent = `${state.first + Math.min(1, shown.length)} to ${state.first + shown.length} of ${state.rows.length}`;
  $("earlier").disabled = !state.first;
  $("later").disabled = state.first + PAGE_ROWS >= state.rows.length;
  $("trouble").disabled = !state.rows.some(isTrouble);
}

function select(index) {
  const row = state.rows[state.selected = index];
  document.querySelector(".row.selected")?.classList.remove("selected");
  const group = document.querySelector(`.row[data-index="${index}"]`);
  group.classList.add("selected");
  const faults = row.hits && row.hits.filter(([ue]) => state.lanes.includes(ue)).map(([ue, kind]) => `${kind} (${ue})`);
  const about = { decision: row.decision, type: row.fields.type, epoch: row.epoch, round: row.round, faults, ...row.fields };
  $("detail").textContent = Object.entries(about).filter(([, value]) => value !== undefined)
    .map(([key, value]) => `${key}: ${typeof value === "string" ? value : JSON.stringify(value, null, value?.length === 1 ? 0 : 1)}`).join("\n");
}

function showPage(first) {
  state.first = first;
  drawSequence();
  $("scroller").scrollTop = 0;
}

function jumpTo(index) {
  if (index < 0) return;
  showPage(index - index % PAGE_ROWS);
  select(index);
  $("scroller").scrollTop = (index - state.first - 4) * ROW;
}

function drawAll() {
  state.rows = data.sequence.filter((row) => Math.max(row.epoch, 1) === state.epoch &&
    (row.decision || !row.fields.ue || state.lanes.includes(row.fields.ue)) && ($("heartbeats").checked || !isHeartbeat(row)));
  state.selected = -1;
  drawOverTime();
  drawHeld();
  drawAllocation();
  drawLanes();
  drawRounds();
  showPage(0);
}

const epochs = largest([1, ...data.sequence.map((row) => row.epoch)]);
for (let epoch = 1; epoch <= epochs; epoch++) {
  const time = data.result.epochs[epoch - 1]?.time;
  $("epoch").append(html("option", { value: epoch }, time === undefined ? epoch : `${epoch}, at time ${time}`));
}
$("epoch-choice").hidden = epochs === 1;
document.body.classList.toggle("no-channels", !data.result.epochs.some((epoch) => epoch.ues.some((ue) => (ue.efficiency ?? 1) !== 1)));
$("epoch").onchange = () => { state.epoch = Number($("epoch").value); drawAll(); };
$("search").oninput = drawAllocation;
$("heartbeats").onchange = drawAll;
$("earlier").onclick = () => showPage(state.first - PAGE_ROWS);
$("later").onclick = () => showPage(state.first + PAGE_ROWS);
$("round").onchange = () => jumpTo(state.rows.findIndex((row) => row.round === Number($("round").value)));
$("trouble").onclick = () => {
  const next = state.rows.findIndex((row, index) => index > state.selected && isTrouble(row));
  jumpTo(next < 0 ? state.rows.findIndex(isTrouble) : next);
};
drawAll();
