// Text from the server goes into the page only as textContent, and the report into a frame without scripts.
"use strict";

const JOBS = "v1/calibrations";
const JOBS_A_PAGE = 20;
const COLUMNS_READ = /(?:^| )Columns read: columns='([^']*)'/;
const byId = (id) => document.getElementById(id);
const form = byId("job");
const isUnfinished = (job) => job.state === "queued" || job.state === "running";
const pause = (milliseconds) => new Promise((resume) => setTimeout(resume, milliseconds));
let shownId = null;
let visit = 0; // counts calls of show, so that an earlier one can tell that it is outdated
let skipped = 0; // the jobs on newer pages of the list
let listed = "";
let listTimer;

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

class Unreachable extends Error {}

async function ask(path, options = {}) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { ...options, headers }).catch(() => {
    throw new Unreachable("The service does not answer. Is jaxvol serve still running?");
  });
  if (response.status === 401) {
    byId("unlock").hidden = false;
    form.hidden = true;
    throw new Error(token ? "That is not this service's token." : "");
  }
  if (!response.ok) {
    const refusal = await response.json().catch(() => ({}));
    const Kind = [502, 503, 504].includes(response.status) ? Unreachable : Error;
    throw new Kind(refusal.detail ?? `The service answered ${response.status}.`);
  }
  return response;
}

const askJson = async (path, options) => (await ask(path, options)).json();

function showError(text) {
  const columns = text.match(COLUMNS_READ);
  byId("error").textContent = text.replace(" Columns read: ", "\nColumns read: ");
  byId("refusal").hidden = !text;
  byId("edit-columns").hidden = !columns;
  byId("edit-columns").onclick = () => {
    field("columns").value = columns[1];
    listGiven();
    goTo([field("columns")]);
  };
}

const field = (name) => form.querySelector(`[name="${name}"]`);

function goTo(inputs) {
  for (const input of inputs) input.closest("details")?.setAttribute("open", "");
  inputs[0]?.focus({ preventScroll: true });
  inputs[0]?.closest("label").scrollIntoView({ block: "end" });
}

// The fields that a refusal names: as its first word, or as a remedy such as date='YYYY-MM-DD'.
function remedies(message) {
  const named = message.split(COLUMNS_READ)[0].matchAll(/\b([a-z_]+)=(?:'[^']*')?|^([a-z_]+) (?=is|must)/g);
  return [...named].map((match) => field(match[1] ?? match[2])).filter((input) => input && !input.closest("[hidden]"));
}

function reporting(action) {
  return (event) => {
    event?.preventDefault();
    showError("");
    return action().catch((error) => showError(error.message));
  };
}

function showStatus(text) {
  byId("status").textContent = text;
  byId("status").hidden = !text;
  byId("report").hidden = byId("downloads").hidden = Boolean(text);
}

function offer(link, name, content) {
  URL.revokeObjectURL(link.href);
  link.href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
  link.download = name;
}

function clearResult(text) {
  visit++;
  shownId = null;
  history.replaceState(null, "", location.pathname);
  byId("report").removeAttribute("srcdoc");
  showStatus(text);
}

// Follow a job until its report is shown. Jobs outlive a restart of the service, so wait for it to come back.
async function show(id) {
  const own = ++visit;
  shownId = id;
  history.replaceState(null, "", `#${id}`);
  showStatus("Opening the job…");
  byId("result").scrollIntoView({ block: "start" });
  for (let wait = 100; own === visit; wait = Math.min(1.3 * wait, 1000)) {
    try {
      if (await showOnce(id, () => own === visit)) return;
    } catch (error) {
      if (own !== visit) return;
      if (!(error instanceof Unreachable)) {
        showStatus("This job cannot be shown.");
        throw error;
      }
      showStatus(`${error.message} This job will be picked up when it is back.`);
    }
    await pause(wait);
  }
}

// Returns whether there is no more to wait for.
async function showOnce(id, isWanted) {
  const [job] = await Promise.all([askJson(`${JOBS}/${id}`), listJobs()]);
  if (!isWanted()) return true;
  if (job.state !== "done") {
    showStatus(job.error ?? (job.state === "queued" ? "Waiting in the queue…" : `${job.stage ?? "Fitting"}…`));
    return !isUnfinished(job);
  }
  showStatus("Drawing the report…");
  const report = await (await ask(`${JOBS}/${id}/report`)).text();
  if (!isWanted()) return true;
  // In a frame of this kind, a link to a section would otherwise load this page.
  byId("report").srcdoc = report.replace("<head>", '<head><base href="about:srcdoc">');
  offer(byId("save-fit"), `fit.${job.model}.json`, JSON.stringify(job.fit, null, 1));
  offer(byId("save-report"), `fit.${job.model}.html`, report);
  showStatus("");
  if (!form.contains(document.activeElement) || document.activeElement === byId("calibrate")) {
    byId("result").scrollIntoView({ block: "start" });
  }
  return true;
}

function jobRow(job) {
  const state = job.cancelled ? "cancelled" : job.state;
  const title = `${job.model} · ${job.chain}`;
  const outcome = job.iv_rmse === null ? state : `done · RMSE ${(100 * job.iv_rmse).toFixed(3)}`;
  const time = new Date(job.submitted).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });
  const cancel = () => ask(`${JOBS}/${job.id}`, { method: "DELETE" }).finally(listJobs);
  const remove = async () => {
    if (!confirm(`Remove ${title}, with its fit and report?`)) return;
    await ask(`${JOBS}/${job.id}?remove=true`, { method: "DELETE" }).finally(listJobs);
    if (job.id === shownId) clearResult("The job is removed.");
  };
  return element(
    "li",
    { className: job.id === shownId ? "shown" : "" },
    element("button", { className: "title", onclick: reporting(() => show(job.id)) }, title),
    element("span", { className: `state ${state}`, title: job.iv_rmse === null ? "" : "In vol points" }, outcome),
    element("time", { dateTime: job.submitted }, time),
    isUnfinished(job)
      ? element("button", { className: "cancel", onclick: reporting(cancel) }, "Cancel")
      : element("button", { className: "remove", onclick: reporting(remove) }, "Remove"),
    ...(state === "failed" ? [element("span", { className: "cause", title: job.error }, job.error)] : []),
  );
}

async function listJobs() {
  const from = skipped;
  const { calibrations } = await askJson(`${JOBS}?limit=${JOBS_A_PAGE + 1}&offset=${from}`);
  if (from !== skipped) return;
  if (from && !calibrations.length) return turnPage(-1);
  const jobs = calibrations.slice(0, JOBS_A_PAGE);
  const now = JSON.stringify([shownId, jobs]);
  if (now !== listed) byId("jobs").replaceChildren(...jobs.map(jobRow));
  listed = now;
  byId("history").hidden = !jobs.length;
  byId("newer").hidden = !from;
  byId("older").hidden = calibrations.length === jobs.length;
  clearTimeout(listTimer);
  if (jobs.some(isUnfinished)) listAgainSoon();
}

function listAgainSoon() {
  const retry = (error) => (error instanceof Unreachable ? listAgainSoon() : showError(error.message));
  clearTimeout(listTimer);
  listTimer = setTimeout(() => listJobs().catch(retry), 1000);
}

function turnPage(step) {
  skipped = Math.max(skipped + step * JOBS_A_PAGE, 0);
  return listJobs();
}

const options = (values) => values.map((value) => new Option(value));

function optionField([name, schema]) {
  const isSwitch = schema.anyOf.some((kind) => kind.type === "boolean");
  const choices = isSwitch ? ["true", "false"] : schema["x-choices"];
  const input = choices
    ? element("select", { name }, ...options(["", ...choices]))
    : element("input", { name, type: schema["x-file"] ? "file" : "text" });
  const hint = element("small", {}, schema.description);
  const upload = schema["x-upload"] ? [element("input", { name, type: "file", ariaLabel: `${name}, as a file` })] : [];
  for (const file of upload) {
    file.onchange = () => (input.value = "");
    input.oninput = () => (file.value = "");
  }
  return element("label", { className: "field" }, name.replaceAll("_", " "), input, ...upload, hint);
}

// Every option that is set stands above the button, since its group may be folded.
function listGiven() {
  const given = [...byId("options").querySelectorAll("input, select")].filter((input) => input.value);
  const items = given.map((input) => {
    const name = input.name.replaceAll("_", " ");
    const text = `${name}: ${input.files?.[0]?.name ?? input.value}`;
    const clear = () => {
      input.value = "";
      listGiven();
    };
    const button = element("button", { type: "button", ariaLabel: `Clear ${name}`, onclick: clear }, "×");
    return element("li", {}, element("span", { title: text }, text), button);
  });
  byId("given").replaceChildren(...items);
  byId("given").hidden = !items.length;
  return given;
}

function optionGroups(fields) {
  const groups = new Map();
  for (const each of fields) {
    const title = each[1]["x-group"];
    if (!groups.has(title)) groups.set(title, element("details", {}, element("summary", {}, title)));
    groups.get(title).append(optionField(each));
  }
  return groups.values();
}

async function start() {
  const [{ models }, api] = await Promise.all([askJson("v1/models"), askJson("openapi.json")]);
  byId("unlock").hidden = true;
  form.hidden = false;
  const { chain, model, events, ...others } = api.components.schemas.Submission.properties;
  byId("model").replaceChildren(new Option("heston or prior's", ""), ...options(models.map((each) => each.name)));
  byId("events").replaceChildren(optionField(["events", events]));
  byId("options").replaceChildren(...optionGroups(Object.entries(others)));
  await (/^#\w+$/.test(location.hash) ? Promise.all([listJobs(), show(location.hash.slice(1))]) : listJobs());
}

// A browser may send a file only as it was when it was chosen.
async function checkUnchanged(input) {
  const [file] = input.files;
  await file?.slice(0, 1).arrayBuffer().catch(() => {
    input.value = "";
    nameFile();
    goTo([input]);
    throw new Error(`${file.name} has changed or moved since you chose it. Drop or choose it again.`);
  });
}

async function submission() {
  for (const input of form.querySelectorAll("[type=file]")) await checkUnchanged(input);
  const body = new FormData();
  for (const [name, value] of new FormData(form)) if (value.name ?? value) body.append(name, value);
  if (byId("parts").value) body.set("model", byId("model").value + byId("parts").value);
  if (byId("events").hidden) body.delete("events");
  return body;
}

function nameFile() {
  byId("file-name").textContent = form.elements.chain.files[0]?.name ?? "Drop an option chain here";
  // Options that were given for the last file would apply to this one too.
  for (const input of listGiven()) input.closest("details").open = true;
}

form.elements.chain.onchange = nameFile;
form.oninput = listGiven;
byId("options").onchange = (event) => event.target.type === "file" && listGiven();
byId("parts").onchange = () => (byId("events").hidden = !byId("parts").value.includes("events"));
byId("newer").onclick = reporting(() => turnPage(-1));
byId("older").onclick = reporting(() => turnPage(1));
form.onsubmit = reporting(async () => {
  byId("calibrate").disabled = true;
  clearResult("Reading the chain…");
  let accepted;
  try {
    accepted = await askJson(JOBS, { method: "POST", body: await submission() });
  } catch (error) {
    clearResult("Nothing was fitted.");
    showError(error.message);
    goTo(remedies(error.message));
    return listJobs().catch(() => {}); // so that no job stays marked as shown
  } finally {
    byId("calibrate").disabled = false;
  }
  skipped = 0;
  await show(accepted.id);
});
byId("unlock").onsubmit = reporting(() => {
  sessionStorage.setItem("token", byId("token").value.trim());
  return start();
});
document.ondragover = (event) => {
  event.preventDefault();
  document.body.classList.add("dragging");
};
document.ondragleave = () => document.body.classList.remove("dragging");
document.ondrop = (event) => {
  document.body.classList.remove("dragging");
  if (event.target.matches?.("#options [type=file]")) return; // which takes the file itself
  event.preventDefault();
  if (event.dataTransfer.files.length > 1) return showError("Drop one chain at a time.");
  if (event.dataTransfer.files.length) form.elements.chain.files = event.dataTransfer.files;
  nameFile();
};
reporting(start)();
