// The verdict or the state, to be read from across the hall.
import { VERDICTS, byId, doubt, write } from "./words.js";

function names(readings, layout) {
  const named = readings.map((r) => (layout.layers.length > 1 ? `${r.region} (${r.layer})` : r.region));
  return named.slice(0, 4).join(", ") + (named.length > 4 ? ` and ${named.length - 4} more` : "");
}

function direction(readings) {
  const thin = readings.some((r) => (r.lowest_um ?? r.thickness_um ?? Infinity) < (r.min_um ?? -Infinity));
  const thick = readings.some((r) => (r.highest_um ?? r.thickness_um ?? -Infinity) > (r.max_um ?? Infinity));
  return thin === thick ? "" : thin ? "too thin. " : "too thick. ";
}

// Each of these gives the look, the headline and the detail.
function withoutResult(state, layout) {
  const disarmed = layout.laser ? " The laser is disarmed: restart the monitor at its console." : "";
  if (state.job_undecided && state.state === "fault") return ["undecided", "CHOOSE A JOB", state.fault];
  if (state.state === "fault") return ["fault", "⚠ FAULT", state.fault + disarmed];
  if (state.state === "stale") return ["stale", "⚠ STALE", "A device or a result is overdue. Nothing here is current."];
  if (state.state === "stopped") return ["idle", "■ STOPPED", `Nothing is being measured.${disarmed}`];
  if (state.state === "stopping") return ["idle", "STOPPING", "Turning the source off."];
  if (state.state === "starting") return ["idle", "STARTING", "Connecting to the camera and the source."];
  if (state.checking) return ["idle", "CHECKING", "Measuring the check standard."];
  if (state.state === "waiting") return ["idle", "READY", "Waiting for a part. A trigger turns the source on."];
  return ["idle", "MEASURING", "Waiting for the result."];
}

function withResult(state, layout) {
  const concerned = state.readings.filter((reading) => reading.verdict === state.verdict);
  const reasons = (reasonOf) => [...new Set(concerned.map(reasonOf))].slice(0, 2).join("; ").replaceAll(".;", ";");
  if (state.verdict === "fail") {
    const why = reasons((reading) => reading.reason || "out of tolerance");
    return ["fail", VERDICTS.fail, `${names(concerned, layout)}: ${direction(concerned)}${why}`];
  }
  if (state.verdict === "undecided") {
    const why = reasons((reading) => reading.reason || doubt(reading, layout.least_sound) || "too close to a limit");
    return ["undecided", VERDICTS.undecided, `${names(concerned, layout)}: ${why}`];
  }
  if (state.verdict === null) {
    return ["idle", layout.triggered ? "MEASURED" : "MEASURING", "The recipe has no tolerances, so there is no verdict."];
  }
  const drifting = state.readings.filter((reading) => reading.drift);
  if (state.alarm) return ["pass", VERDICTS.pass, "Back within tolerance. The alarm ends if it stays so."];
  return ["pass", VERDICTS.pass, drifting.length ? `Nearing a limit: ${names(drifting, layout)}` : "Within tolerance"];
}

function paint(look, headline, detail) {
  byId("banner").dataset.look = look;
  write(byId("headline"), headline);
  write(byId("detail"), detail);
  document.title = `${headline} · coatwave monitor`;
}

function showAlarm(state) {
  const button = byId("alarm");
  const alarm = Boolean(state?.alarm || state?.alarm_pending);
  button.hidden = !(alarm || (state?.valid && state.drift));
  button.disabled = !state?.alarm_pending;
  button.dataset.kind = state?.alarm_pending ? "alarm" : alarm ? "acknowledged" : "drift";
  write(byId("alarm-kind"), alarm ? "⚠ ALARM" : "△ DRIFT");
  write(byId("alarm-action"), state?.alarm_pending ? "Acknowledge" : alarm ? "Acknowledged" : "");
}

// `state` is null while the monitor does not answer. With `unmeasured`, a scanned part still waits
// for its measurement, and the operator must not take the last one's green for it.
export function showBanner(state, layout, unmeasured) {
  if (!state) paint("stale", "⚠ NO CONNECTION", "The monitor does not answer. Nothing here is current.");
  else if (!state.valid) paint(...withoutResult(state, layout));
  else if (unmeasured && state.verdict === "pass") {
    const before = state.first_sequence ? ` The part before it${state.part_id ? `, ${state.part_id},` : ""} passed.` : "";
    paint("undecided", "NOT MEASURED", `${unmeasured} has no result.${before}`);
  } else paint(...withResult(state, layout));
  showAlarm(state);
  write(byId("sequence"), state?.sequence ? String(state.sequence) : "–");
  write(byId("age"), state?.time ? `${Math.round(state.age_s)} s` : "–");
  write(byId("part-id"), state?.part_id ?? "");
  for (const element of document.querySelectorAll(".part")) element.hidden = !(state?.valid && state.part_id);
}
