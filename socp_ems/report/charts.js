// The charts over time. They zoom together, and draw only as many points as the screen can show.
"use strict";
{
  const MAX_GROUPS = 500;
  const MAX_DAYS_OF_STEPS = 21.5;
  const LEGEND_PIXELS = 26; // of one row
  const DAY = 86400000;
  const STATISTICS = {
    min: (values) => Math.min(...values),
    max: (values) => Math.max(...values),
    mean: (values) => values.reduce((a, b) => a + b) / values.length,
  };
  const boxes = [...document.querySelectorAll(".chart")];
  const edges = data.edges;
  const whole = [edges[0], edges.at(-1)];

  // Plotly reads tags in labels.
  const asText = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

  // The steps to draw. Each group keeps its least and its most, so that no peak is lost.
  function visibleSteps(values, [from, to]) {
    const first = Math.max(lastAtMost(edges, from) - 1, 0);
    const end = Math.min(lastAtMost(edges, to) + 1, values.length);
    const size = Math.ceil((end - first) / MAX_GROUPS);
    const steps = [];
    for (let start = first; start < end; start += size) {
      let [least, most] = [start, start];
      for (let step = start + 1; step < Math.min(start + size, end); step++) {
        if (values[step] < values[least] || isNaN(values[least])) least = step;
        if (values[step] > values[most] || isNaN(values[most])) most = step;
      }
      steps.push(...new Set([Math.min(least, most), Math.max(least, most)]));
    }
    return steps;
  }

  function stepPoints(chart, line, range) {
    const steps = visibleSteps(line.values, range);
    const points = steps.map((step) => [edges[step + chart.at_step_end], line.values[step]]);
    return chart.at_step_end ? points : [...points, [edges[steps.at(-1) + 1], points.at(-1)[1]]];
  }

  function dayPoints(line, [from, to]) {
    const days = new Map();
    line.values.forEach((value, step) => {
      const day = edges[step] - (edges[step] % DAY);
      if (isNaN(value) || day < from - DAY || day > to) return;
      if (!days.has(day)) days.set(day, []);
      days.get(day).push(value);
    });
    const points = [...days].map(([day, values]) => [day, STATISTICS[line.statistic](values)]);
    return points.length ? [...points, [points.at(-1)[0] + DAY, points.at(-1)[1]]] : [];
  }

  // Over weeks, the daily swings would fill a chart.
  const isDaily = ([from, to]) => to - from > MAX_DAYS_OF_STEPS * DAY;

  function trace(chart, line, range) {
    const points = isDaily(range) ? dayPoints(line, range) : stepPoints(chart, line, range);
    const [x, y] = [points.map(([ms]) => timeText(ms)), points.map(([, value]) => value)];
    const color = line.colour;
    const width = points.length > 200 ? 1 : 1.6;
    const style = { color, width, shape: chart.at_step_end && !isDaily(range) ? "linear" : "hv" };
    const drawn = { x, y, name: asText(line.name), mode: "lines", line: style };
    if (!line.band) return drawn;
    // A band is its lowest line and then its highest. One entry of the legend switches both.
    const isTop = line.statistic === "max";
    const fill = isTop ? { fill: "tonexty", fillcolor: `${color}1f` } : {};
    const hovertemplate = `${drawn.name}: %{y}<extra></extra>`;
    return { ...drawn, ...fill, name: line.band, legendgroup: line.band, showlegend: isTop, hovertemplate };
  }

  function draw(number, range) {
    const chart = data.charts[number];
    const limit = { type: "line", xref: "paper", x0: 0, x1: 1, line: { color: "#c4262e", width: 1, dash: "dash" } };
    const layout = {
      height: boxes[number].clientHeight,
      margin: { l: 52, r: 8, t: LEGEND_PIXELS, b: 36 },
      font: { family: "system-ui, sans-serif", size: 11, color: "#5f6c7a" },
      xaxis: { type: "date", range: range.map(timeText), hoverformat: "%Y-%m-%d %H:%M" },
      yaxis: { fixedrange: true, hoverformat: ",.5~g", tickformat: ",.7~g", zerolinecolor: "#b9c3cd" },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", uirevision: "kept", traceorder: "normal" },
      showlegend: true,
      hovermode: "x unified",
      shapes: chart.limits.map((y) => ({ ...limit, y0: y, y1: y })),
    };
    const daily = chart.keeps_worst ? "The worst of each day." : "Daily means.";
    boxes[number].parentNode.querySelector(".daily").textContent = isDaily(range) ? daily : "";
    const traces = chart.lines.map((line) => trace(chart, line, range));
    const config = { displayModeBar: false, responsive: true, doubleClick: "autosize", showTips: false };
    return Plotly.react(boxes[number], traces, layout, config);
  }

  function zoom(change) {
    const ends = [change["xaxis.range[0]"], change["xaxis.range[1]"]];
    if (!ends[0] && !change["xaxis.autorange"]) return;
    const utc = (text) => Date.parse(text.includes(" ") ? `${text.replace(" ", "T")}Z` : text);
    const range = ends[0] ? ends.map(utc) : whole;
    boxes.forEach((box, number) => draw(number, range));
  }

  // One chart at a time, so that the page stays responsive while they are drawn.
  (async () => {
    for (const [number, box] of boxes.entries()) {
      await draw(number, whole);
      // A legend of several rows would take its room from the curves.
      const extra = (box.querySelector(".legend .bg")?.getBoundingClientRect().height ?? 0) - LEGEND_PIXELS;
      if (extra > LEGEND_PIXELS) {
        box.style.height = `${box.clientHeight + extra}px`;
        await draw(number, whole);
      }
      box.on("plotly_relayout", zoom);
      await new Promise((resolve) => setTimeout(resolve));
    }
    document.body.dataset.drawn = boxes.length;
  })();
}
