const ANSWERS = ["primary", "agglomerate", "unsure"];
const KEYS = { p: "primary", a: "agglomerate", u: "unsure", z: "undo", backspace: "undo", o: "toggle", s: "save" };
const STORE = `bayes-agglo labels ${task.key}`;
const element = (id) => document.getElementById(id);
let answers = [];

// A browser may refuse its storage, as some do in private windows.
function withStorage(work) {
  try {
    work();
  } catch (error) {
    element("notice").textContent = "This browser does not keep your answers. Save them before you reload or leave.";
  }
}

function restore() {
  withStorage(() => (answers = JSON.parse(localStorage.getItem(STORE)) ?? []));
  show();
}

function change(newAnswers) {
  answers = newAnswers;
  withStorage(() => localStorage.setItem(STORE, JSON.stringify(answers)));
  show();
}

function show() {
  const crop = task.crops[answers.length];
  const counts = ANSWERS.map((word) => `${answers.filter((answer) => answer === word).length} ${word}`);
  element("status").textContent = `${answers.length} of ${task.crops.length} answered: ${counts.join(", ")}`;
  Object.assign(element("progress"), { max: task.crops.length, value: answers.length });
  element("crop").hidden = !crop;
  element("done").hidden = Boolean(crop);
  for (const word of ANSWERS) element(word).disabled = !crop;
  element("undo").disabled = element("save").disabled = answers.length === 0;
  if (crop) {
    element("image").setAttribute("href", `data:image/png;base64,${crop.image}`);
    element("outline").setAttribute("points", crop.outline);
    element("bar").style.width = `${100 * crop.bar}%`;
    element("bar").textContent = crop.scale;
  }
}

function save() {
  const lines = [`${task.header},population`, ...answers.map((answer, index) => `${task.crops[index].line},${answer}`)];
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([`${lines.join("\n")}\n`], { type: "text/csv" }));
  link.download = "labels.csv";
  link.click();
}

for (const word of ANSWERS) element(word).onclick = () => change([...answers, word]);
element("undo").onclick = () => change(answers.slice(0, -1));
element("toggle").onclick = () => (element("outline").style.display = element("outline").style.display ? "" : "none");
element("save").onclick = save;

document.addEventListener("keydown", (event) => {
  const button = KEYS[event.key.toLowerCase()];
  const isBrowsersOwn = event.altKey || ((event.ctrlKey || event.metaKey) && !["undo", "save"].includes(button));
  if (!button || isBrowsersOwn) return;
  event.preventDefault();
  if (!event.repeat) element(button).click(); // a key that is held down answers once
});
window.addEventListener("storage", restore); // the same page in another tab
restore();
