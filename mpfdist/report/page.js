"use strict";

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

async function drawAll() {
  const specs = embedded("specs");
  const actions = { export: true, source: false, compiled: false, editor: false };
  for (const figure of document.querySelectorAll(".figure")) {
    const holder = figure.appendChild(document.createElement("div"));
    const { view } = await vegaEmbed(holder, specs[figure.id], { renderer: "svg", actions, logLevel: 1 });
    if (figure.id === "fan") await connectPickers(view);
    await new Promise((resolve) => setTimeout(resolve)); // let the page paint
  }
  document.body.dataset.ready = "true";
}

drawAll();
