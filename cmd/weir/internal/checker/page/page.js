"use strict";
function show() {
  const chosen = document.getElementById(location.hash.slice(1))?.closest(".finding") ?? document.querySelector(".finding");
  for (const old of document.querySelectorAll(".chosen")) old.classList.remove("chosen");
  if (!chosen) return;
  chosen.classList.add("chosen");
  chosen.closest("details").open = true;
  document.getElementById("trail-" + chosen.id).classList.add("chosen");
}
document.addEventListener("click", (event) => {
  const finding = event.target.closest(".finding");
  if (!finding) return;
  event.preventDefault();
  history.replaceState(null, "", "#" + finding.id);
  show();
});
addEventListener("hashchange", show);
show();
