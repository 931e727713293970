"use strict";

const NARROW = 600, SMALLEST_PANEL = 170, AXIS = 85, LEGEND = 90, MENU = 40; // These are widths, in pixels.

const embedded = (id) => JSON.parse(document.getElementById(id).textContent);

function connectPickers(view) {
  const data = embedded("fan-data");
  const pickers = ["series", "model", "date"].map((name) => document.getElementById(`pick-${name}`));
  const empty = { value: [], outer_low: [], outer_high: [], inner_low: [], inner_high: [] };

  function update() {
    const [series, model, date] = pickers.map((picker) => picker.selectedIndex);
    const day = data.dates[date].find((around) => series in around["final data"]);
    const forecast = data.forecasts[`${series},${model},${date}`];
    const layers = ["final data", "as known then"].map((kind) => ({ kind, time: day.time, value: day[kind][series] }));
    layers.push({ kind: "now", time: day.now });
    if (forecast) {
      const columns = Object.fromEntries(data.columns.map((name, position) => [name, forecast[position]]));
      layers.push({ kind: "forecast", time: day.ahead, ...columns });
    }
    document.getElementById("no-forecast").hidden = Boolean(forecast);
    return view.data("fan", layers.map((layer) => ({ ...empty, ...layer }))).resize().runAsync();
  }

  pickers.forEach((picker) => picker.addEventListener("change", update));
  return update();
}

// A title becomes text of the page, which can wrap. The chart then takes the room that there is, in fewer columns if need be.
function fitted(spec, figure) {
  const { title, ...chart } = spec;
  for (const [tag, text] of [["h3", title.text], ["p", title.subtitle.join(" ")]]) {
    if (text) figure.append(Object.assign(document.createElement(tag), { textContent: text, className: tag === "p" ? "quiet" : "" }));
  }
  const isNarrow = figure.clientWidth < NARROW;
  const room = figure.clientWidth - (isNarrow ? 0 : MENU);
  const narrowed = (key, value) => {
    if (key === "legend" && value && isNarrow) return { ...value, orient: "top", columns: 2, labelLimit: room / 2 - 50 };
    if (key === "tickCount" && isNarrow) return Math.min(value, 4);
    return key === "labelLimit" && isNarrow ? Math.min(value, 110) : value;
  };
  const result = JSON.parse(JSON.stringify(chart), narrowed);
  if (result.facet) {
    const margin = isNarrow ? 0 : LEGEND * JSON.stringify(result.spec).includes('"viridis"');
    result.columns = Math.max(1, Math.min(result.columns, Math.floor((room - margin) / (Math.min(result.spec.width, SMALLEST_PANEL) + AXIS))));
    result.spec.width = Math.min(Math.floor((room - margin) / result.columns) - AXIS, 1.6 * result.spec.width);
    if (result.facet.header) result.facet.header.labelLimit = result.spec.width;
  } else {
    Object.assign(result, { width: Math.min(result.width + 2 * AXIS, room - 4), autosize: { type: "fit-x", contains: "padding" } });
  }
  return result;
}

async function download() {
  const bytes = Uint8Array.from(atob(embedded("table-data")), (letter) => letter.charCodeAt(0));
  const table = await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).blob();
  Object.assign(document.createElement("a"), { href: URL.createObjectURL(table), download: "forecast.csv" }).click();
}

async function drawAll() {
  document.getElementById("download")?.addEventListener("click", download);
  const specs = embedded("specs");
  for (const figure of document.querySelectorAll(".figure")) {
    const spec = fitted(specs[figure.id], figure);
    const actions = figure.clientWidth >= NARROW && { export: true, source: false, compiled: false, editor: false };
    const holder = figure.appendChild(document.createElement("div"));
    const { view } = await vegaEmbed(holder, spec, { renderer: "svg", actions, logLevel: 1 });
    if (figure.id === "fan") await connectPickers(view);
    await new Promise((resolve) => setTimeout(resolve)); // This lets the page paint.
  }
  document.body.dataset.ready = "true";
}

drawAll();
