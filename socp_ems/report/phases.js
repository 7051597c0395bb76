// The feeder's values by phase, for its drawing. A service is a voltage that the limits hold, such as "a" or "ab".
"use strict";

const phases = (() => {
  const { buses, phases: own } = data.feeder;
  const { services, threePhase } = own;
  const PAIR_OF = { a: "ab", b: "bc", c: "ca" };
  const row = (table, width, frame) => table.subarray(frame * width, (frame + 1) * width);
  const ofServices = (name, frame) => row(own[name], services.bus.length, frame);

  const atBus = buses.index.map(() => []);
  services.bus.forEach((bus, service) => atBus[bus].push(service));
  const letters = atBus.map((all) => [..."abc"].filter((phase) => all.some((s) => services.supply[s].includes(phase))));
  const split = new Set(own.split);

  // A bus without neutral or earth has only voltages between phases, and shows a pair for each phase.
  function standingFor(phase, all) {
    const tests = [(name) => name === phase, (name) => name === PAIR_OF[phase], (name) => name.includes(phase)];
    const found = tests.map((test) => all.filter((service) => test(services.supply[service])));
    return found.find((some) => some.length) ?? [];
  }
  const shown = { worst: atBus };
  for (const phase of "abc") shown[phase] = atBus.map((all) => standingFor(phase, all));

  // By bus: the voltage that is nearest to a limit, or the highest price, among the services of a choice.
  function values(name, choice, frame) {
    const byBus = row(data.feeder[name], atBus.length, frame);
    // Only the bus's own worst voltage is sure to include the swings within a step.
    if (name === "voltage" && choice === "worst") return byBus;
    const byService = own[name] && ofServices(name, frame);
    return shown[choice].map((some, bus) => {
      const known = some.map((s) => (byService ? byService[s] : byBus[bus])).filter((value) => !isNaN(value));
      if (!known.length) return NaN;
      const [least, most] = [Math.min(...known), Math.max(...known)];
      return name === "price" || buses.high[bus] - most < least - buses.low[bus] ? most : least;
    });
  }

  function byThreePhaseBus(some) {
    const all = new Float32Array(atBus.length).fill(NaN);
    threePhase.bus.forEach((bus, i) => (all[bus] = some[i]));
    return all;
  }

  const nameOf = (service) => services.names[service];
  const wordFor = (bus) => (split.has(bus) ? "leg" : "phase");

  // The voltages among which a choice has its extremes. Services come first, so that a tie names its phase.
  function candidates(choice, frame) {
    const [chosen, byService] = [shown[choice].flat(), ofServices("voltage", frame)];
    const byBus = choice === "worst" ? values("voltage", choice, frame) : [];
    const label = (i) => {
      if (i >= chosen.length) return `bus ${buses.index[i - chosen.length]}`;
      const bus = services.bus[chosen[i]];
      return `bus ${buses.index[bus]} ${wordFor(bus)} ${nameOf(chosen[i])}`;
    };
    return { values: [...chosen.map((service) => byService[service]), ...byBus], label };
  }

  // The lines of a bus's details. `amount` writes a quantity with its unit.
  function details(bus, frame, amount) {
    const [voltage, price] = [ofServices("voltage", frame), own.price && ofServices("price", frame)];
    const lines = atBus[bus].map((service) => {
      const cost = price && !isNaN(price[service]) ? `, ${amount("price", price[service])}` : "";
      return `${wordFor(bus)} ${nameOf(service)}: ${amount("voltage", voltage[service])}${cost}`;
    });
    if (!lines.length) return ["no supply"];
    if (split.has(bus)) lines.unshift(`split-phase, fed from phase ${services.supply[atBus[bus][0]]}`);
    const ofBus = (name) => amount(name, row(data.feeder[name], atBus.length, frame)[bus]);
    if (!price && data.feeder.scales.price) lines.push(ofBus("price"));
    const at = threePhase.bus.indexOf(bus);
    if (at < 0) return lines;
    const limit = isFinite(threePhase.most[at]) ? `, limit ${amount("unbalance", threePhase.most[at])}` : "";
    return [...lines, `unbalance: ${amount("unbalance", own.unbalance[frame * threePhase.bus.length + at])}${limit}`];
  }

  return {
    values,
    candidates,
    details,
    unbalance: (frame) => byThreePhaseBus(row(own.unbalance, threePhase.bus.length, frame)),
    mostUnbalance: byThreePhaseBus(threePhase.most),
    // A branch is drawn with the phases of its end that has fewer.
    count: (...ends) => Math.min(...ends.map((bus) => letters[bus].length)),
  };
})();
