// What a report's plots do in the browser. drawing.py says what a panel holds.
const charts = (() => {
  const STRETCHES = 900; // about one a pixel
  const waiting = new Set();

  // The first index at which the rising x is at least `value`.
  function search(x, value) {
    let low = 0, high = x.length;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (x[middle] < value) low = middle + 1; else high = middle;
    }
    return low;
  }

  function nearest(x, value) {
    const i = Math.min(search(x, value), x.length - 1);
    return i > 0 && value - x[i - 1] < x[i] - value ? i - 1 : i;
  }

  function columns({store, column}) {
    return [store.get_column("x"), store.get_column(column), store.get_column(`${column}_sd`)];
  }

  // The rows to draw between two values of x: of each stretch the first, the lowest, the highest, a gap and the widest.
  function thinned([x, y, sd], start, end) {
    const stop = Math.min(search(x, end) + 1, x.length), rows = [];
    for (let first = Math.max(search(x, start) - 1, 0), next; first < stop; first = next) {
      next = Math.min(Math.max(search(x, x[first] + (end - start) / STRETCHES), first + 1), stop);
      let lowest = first, highest = first, gap = first, widest = first;
      for (let i = first; i < next; i++) {
        if (isNaN(y[i])) { gap = i; continue; }
        if (!(y[i] >= y[lowest])) lowest = i;
        if (!(y[i] <= y[highest])) highest = i;
        if (sd && sd[i] > sd[widest]) widest = i;
      }
      const kept = new Set([first, (first + next) >> 1, lowest, highest, gap, widest, next - 1]);
      rows.push(...[...kept].filter((i) => i < next).sort((a, b) => a - b));
    }
    return rows;
  }

  function stamp(stamps, at) {
    return stamps.get_column("stamp")[nearest(stamps.get_column("x"), at)];
  }

  function redraw(panel) {
    const {start, end} = panel.x;
    if (panel.stamps) {
      const x = panel.stamps.get_column("x");
      const ticks = [0.1, 0.3, 0.5, 0.7, 0.9].map((part) => x[nearest(x, start + part * (end - start))]);
      panel.ticker.ticks = [...new Set(ticks)];
    }
    const led = [Infinity, -Infinity], all = [Infinity, -Infinity];
    const widen = (limits, low, high) => { limits[0] = Math.min(limits[0], low); limits[1] = Math.max(limits[1], high); };
    for (const level of panel.guides) widen(led, level, level);
    const drawn = panel.series.map((series) => {
      const [x, y, sd] = columns(series), rows = thinned([x, y, sd], start, end);
      const reach = rows.map((i) => (sd && 2 * sd[i]) || 0);
      // The first, widest bands do not set the scale.
      const usual = 2 * [...reach].sort((a, b) => a - b)[reach.length >> 1];
      const inside = rows.some((i) => start <= x[i] && x[i] <= end);
      rows.forEach((i, k) => {
        if (!series.renderer.visible || isNaN(y[i]) || (inside && (x[i] < start || x[i] > end))) return;
        const spread = Math.min(reach[k], usual);
        widen(series.leads ? led : all, y[i] - spread, y[i] + spread);
      });
      return [series, rows.map((i) => x[i]), rows.map((i) => y[i]), reach];
    });
    widen(all, ...led);
    const room = led[1] > led[0] ? (led[1] - led[0]) / 2 : Infinity;
    const low = room < Infinity ? Math.max(all[0], led[0] - room) : all[0];
    const high = room < Infinity ? Math.min(all[1], led[1] + room) : all[1];
    if (!(low <= high)) return;
    const margin = high - low > 1e-12 * Math.abs(high) ? 0.06 * (high - low) : 0.05 * Math.abs(high) || 1;
    panel.y.setv({start: low - margin, end: high + margin, reset_start: low - margin, reset_end: high + margin});
    // A canvas drops a whole line that has a point very far outside it.
    const near = (value) => Math.min(Math.max(value, low - 1e3 * margin), high + 1e3 * margin);
    for (const [series, x, y, reach] of drawn) {
      series.renderer.data_source.data = {x, y: y.map(near)};
      if (series.band) series.band.data = band(x, y, reach, near);
    }
  }

  // An area is drawn straight across a gap, so it is closed to no width on both sides of one.
  function band(x, y, reach, near) {
    const edges = {x: [], low: [], high: []};
    y.forEach((value, k) => {
      if (isNaN(value)) return;
      for (const width of [...(isNaN(y[k - 1]) ? [0] : []), reach[k], ...(isNaN(y[k + 1]) ? [0] : [])]) {
        edges.x.push(x[k]);
        edges.low.push(near(value - width));
        edges.high.push(near(value + width));
      }
    });
    return edges;
  }

  // Both ends of the axis change in one zoom, and the panel is redrawn once.
  function refresh(panel) {
    if (waiting.has(panel.y)) return;
    waiting.add(panel.y);
    setTimeout(() => { waiting.delete(panel.y); redraw(panel); });
  }

  // The x of the drawn point nearest to the pointer, so that a spike can be picked out among many rows.
  function anchor(panel, x, y) {
    const width = (panel.x.end - panel.x.start) / STRETCHES, height = (panel.y.end - panel.y.start) / 30;
    let best = x, least = Infinity;
    for (const {renderer} of panel.series.filter((series) => series.renderer.visible)) {
      const xs = renderer.data_source.get_column("x"), ys = renderer.data_source.get_column("y");
      for (let i = 0; i < xs.length; i++) {
        const distance = Math.hypot((xs[i] - x) / width, (ys[i] - y) / height);
        if (distance < least) [best, least] = [xs[i], distance];
      }
    }
    return best;
  }

  // One line of the tooltip: `what` is x, marks or the number of a series. `height` runs from 0 to 1.
  function describe(panel, what, pointer, height) {
    const at = anchor(panel, pointer, panel.y.start + height * (panel.y.end - panel.y.start));
    const near = (4 * (panel.x.end - panel.x.start)) / STRETCHES;
    const shown = (value, digits) => String(Number(value.toPrecision(digits)));
    if (what == "x") return panel.stamps ? stamp(panel.stamps, at) : shown(at, 12);
    if (what == "marks") {
      const covers = ({data_source: spans}) =>
        spans.get_column("left").some((left, i) => left - near <= at && at <= spans.get_column("right")[i] + near);
      return panel.marks.filter(([, renderer]) => covers(renderer)).map(([label]) => label).join(", ") || "–";
    }
    const series = panel.series[Number(what)], [x, y, sd] = columns(series);
    let i = nearest(x, at);
    if (series.held && i > 0 && x[i] > at) i--;
    if (isNaN(y[i]) || (!series.held && Math.abs(x[i] - at) > near)) return "–";
    return shown(y[i], y instanceof Float32Array ? 6 : 10) + (sd && !isNaN(sd[i]) ? `, sd ${shown(sd[i], 3)}` : "");
  }

  function show(box) {
    for (const id of box.value.split(" ")) Bokeh.documents[0].get_model_by_id(id).visible = box.checked;
  }

  return {refresh, describe, stamp, show};
})();
