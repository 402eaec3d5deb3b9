// Runs each check that the module exports, in an instance of its own.
import { readFileSync } from "node:fs";

// These checks must trap, with a panic message that holds this text. The others must return.
const panics = new Map([
  ["check_a_load_that_would_block_says_so", "cannot block on a running load"],
  ["check_a_namespace_that_needs_a_clock_says_so", "give the cache one with `CacheBuilder::clock`"],
]);

const module = new WebAssembly.Module(readFileSync(process.argv[2]));
const exported = WebAssembly.Module.exports(module).map(({ name }) => name);
const checks = new Set([...exported.filter((name) => name.startsWith("check_")), ...panics.keys()]);

for (const name of checks) {
  let message = "";
  const report_panic = (text, length) => {
    message += new TextDecoder().decode(new Uint8Array(exports.memory.buffer, text, length));
  };
  const { exports } = new WebAssembly.Instance(module, { host: { report_panic } });
  let hasPassed = !panics.has(name);
  try {
    exports[name]();
  } catch (error) {
    hasPassed = panics.has(name) && message.includes(panics.get(name));
    message += `\n${error.stack}`;
  }
  console.log(hasPassed ? `ok ${name}` : `FAILED ${name}\n${message || "It did not panic."}`);
  if (!hasPassed) process.exitCode = 1;
}
