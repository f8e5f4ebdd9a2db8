const [details, picker, view] = ["details", "task", "contest"].map((id) => document.getElementById(id));

// An address that names no task, such as #cite, leaves the task that is shown.
function followAddress() {
  const named = (key) => board.contests.findIndex((contest) => location.hash === `#${encodeURI(contest[key])}`);
  const wanted = [named("title"), named("label"), named("task")].find((index) => index >= 0);
  picker.selectedIndex = wanted ?? Math.max(picker.selectedIndex, 0);
  view.replaceChildren();
  fill(view, {}, taskView(board.contests[picker.selectedIndex]));
  if (wanted !== undefined) details.scrollIntoView();
}

document.getElementById("download").href = URL.createObjectURL(new Blob([board.csv], { type: "text/csv" }));
if (board.contests.length) {
  fill(document.getElementById("overview"), {}, board.overview.map(scorecard));
  fill(picker, {}, board.contests.map((contest) => html("option", {}, contest.title)));
  picker.onchange = () => (location.hash = addressOf(board.contests[picker.selectedIndex].title));
  window.onhashchange = followAddress;
  // A link to the task that is already shown changes no address.
  document.getElementById("overview").addEventListener("click", (event) => {
    if (event.target.hash === location.hash) details.scrollIntoView();
  });
  followAddress();
} else {
  details.replaceChildren(html("p", {}, "This board has no results yet."));
}
