// One past part: its readings, and its kept map with the regions that it was judged in.
import { MapView } from "./map.js";
import { json } from "./requests.js";
import { badge, fill, row } from "./tables.js";
import { VERDICTS, amount, byId, closeDialogs, doubt, limitsText, rigDoubt, spotsText, tell, write } from "./words.js";

const map = new MapView(byId("kept-view"), "kept-");
let opened = null;

async function draw() {
  const [part, index] = [opened, Math.max(byId("kept-layer").selectedIndex, 0)];
  const query = `sequence=${part.sequence}&index=${index}`;
  const camera = part.maps[index] === null;
  const wanted = () => opened === part && index === Math.max(byId("kept-layer").selectedIndex, 0);
  map.clear("");
  byId("kept-numbers").hidden = true;
  try {
    const about = await json(`/page/kept?${query}`);
    if (!(await map.load(`/api/map?${query}`, { unit: camera ? " counts" : " µm", thermal: camera, wanted }))) return;
    map.layOut([map.canvas.height, map.canvas.width], about.regions);
    const download = `map-${part.sequence}.csv`;
    Object.assign(byId("kept-numbers"), { hidden: !about.numbers, href: `api/map?${query}&format=csv`, download });
  } catch {
    if (wanted()) map.clear("The map could not be fetched. It may just have made room for a newer one.");
  }
}

export function openPart(part, layout) {
  opened = part;
  write(byId("kept-title"), `${part.part_id ?? "Part"}: ${VERDICTS[part.outcome]}`);
  const about = [`Result ${part.sequence}`, new Date(part.time).toLocaleString(), part.job];
  about.push(part.batch && `batch ${part.batch}`, part.operator && `operator ${part.operator}`, part.aborted);
  about.push(part.measured_alone && `Measured alone. ${part.measured_alone}`);
  write(byId("kept-about"), about.filter(Boolean).join(" · "));
  tell(byId("kept-doubt"), rigDoubt(part) && `⚠ Measured ${rigDoubt(part)} of the rig.`);
  const remarks = (r) => [r.reason || doubt(r, layout.least_sound), spotsText(r), limitsText(r) && `limits ${limitsText(r)}`];
  const cells = (r) => [`${r.region}, ${r.layer}`, badge(r.verdict), amount(r).join(" ").replace(/ µm$/, "")];
  fill("kept-readings", part.readings.map((r) => row(...cells(r), remarks(r).filter(Boolean).join(" · "))));
  byId("kept-readings").hidden = Boolean(part.aborted);
  byId("kept-layer").replaceChildren(...part.maps.map((layer) => new Option(layer ?? "camera")));
  byId("kept-layer").selectedIndex = part.maps.length - 1;
  byId("kept-layer").hidden = part.maps.length < 2;
  byId("kept-view").hidden = byId("kept-legend").hidden = !part.maps.length;
  tell(byId("kept-missing"), part.no_map ?? "");
  closeDialogs();
  byId("kept").show();
  if (part.maps.length) draw();
}

byId("kept-layer").addEventListener("change", draw);
