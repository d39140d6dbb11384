// Checks Python files with Ruff's WebAssembly build, which has no command of its own.
// Usage: node ruff.cjs [--format] FILE...
const fs = require("node:fs");
const { Workspace, PositionEncoding } = require("@astral-sh/ruff-wasm-nodejs");

const workspace = (...more) =>
  new Workspace(
    {
      "line-length": 120,
      "target-version": "py311",
      lint: { select: ["E", "F", "W", "I", "B", "UP", "SIM", "RUF", ...more], ignore: ["ANN401", "RUF012"] },
    },
    PositionEncoding.Utf32,
  );

const rewrite = process.argv[2] === "--format";
const files = process.argv.slice(rewrite ? 3 : 2);
let faults = 0;
for (const file of files) {
  const ruff = file.includes("/testdata/") ? workspace() : workspace("ANN");
  const text = fs.readFileSync(file, "utf8");
  const found = ruff.check(text).map((d) => `${d.start_location.row}:${d.start_location.column}: ${d.code} ${d.message}`);
  const formatted = ruff.format(text);
  if (rewrite) fs.writeFileSync(file, formatted);
  else if (formatted !== text) found.push("1:1: not formatted; run make format-python");
  for (const fault of found) console.error(`${file}:${fault}`);
  faults += found.length;
}
console.log(`ruff: ${faults} faults in ${files.length} files`);
process.exit(faults ? 1 : 0);
