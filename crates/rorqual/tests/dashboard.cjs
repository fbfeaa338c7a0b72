// Uses the dashboard of a network under load whose member 3 is down. Its arguments are a live member's URL, and
// its token if it has one. With `--frozen` in place of a token, it watches that member recover from a broken enclave.

const assert = require("node:assert/strict");
const { chromium } = require("playwright-core");

const MARKUP = '<img src=x onerror="document.title=1"><b>é';

async function unlock(page, url, token) {
  await page.goto(url);
  for (const [warning, typed] of [["needs its token", "wrong ✓"], ["not this member's token", ` ${token} `]]) {
    await page.locator("#warning", { hasText: warning }).waitFor();
    await page.fill("#token", typed);
    await page.click("#unlock button");
  }
  await page.locator("#identity", { hasText: "Member" }).waitFor();
  await page.click("text=Metrics");
  await page.locator("body", { hasText: "rorqual_ready" }).waitFor();
}

async function use(page, url) {
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => message.type() === "error" && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(url) || faults.push(request.url()));
  await page.goto(url);

  await page.locator("#warning", { hasText: "software enclave" }).waitFor();
  assert.equal(await page.isVisible("#broken"), false);
  await page.locator("#throughput", { hasText: /^[1-9]/ }).waitFor();
  await page.locator("#latency", { hasText: /\d ms/ }).waitFor();
  await page.locator("#members tr:nth-child(1)", { hasText: /software.*on time/ }).waitFor();
  await page.locator("#members tr:nth-child(4)", { hasText: "no link, late since" }).waitFor();
  for (const shape of ["circle.ordered", "circle.anchor", "rect.certified"]) await page.locator(shape).first().waitFor();

  await page.click("#pause");
  const [paused, commits] = [await page.innerHTML("#dag"), await page.textContent("#commits")];
  await page.locator("#commits", { hasNotText: new RegExp(`^${commits}$`) }).waitFor();
  assert.equal(await page.innerHTML("#dag"), paused);
  const firstRounds = await page.textContent("#dag");
  await page.click("#pause");
  await page.locator("#dag", { hasNotText: firstRounds }).waitFor();

  await page.fill("#transaction", MARKUP);
  await page.click("#submit button");
  assert.equal(await page.textContent("#progress li:nth-child(4)"), `The log has: ${MARKUP}`);
  assert.match(await page.textContent("#progress"), /^Accepted.*Ordered.*Certified/);
  assert.equal(await page.isVisible("#unlock"), false);
  assert.equal(await page.locator("img, b").count(), 0);
  assert.deepEqual(faults, []);
}

async function watchRecovery(page, url) {
  await page.goto(url);
  await page.locator("#recoveries", { hasText: /Frozen in era 0.*Member 3's enclave signed two/ }).waitFor();
  console.log("frozen");
  await page.locator("#recoveries", { hasText: /^A recovery ended era 0 after 1 commit\. Member 3's/ }).waitFor();
  await page.locator("#members tr:nth-child(4)", { hasText: "convicted" }).waitFor();
  await page.click("#recoveries a");
  await page.locator("body", { hasText: '"equivocation"' }).waitFor();
}

(async () => {
  const args = ["--disable-background-networking", "--disable-component-update", "--no-proxy-server"];
  const browser = await chromium.launch({ executablePath: "/usr/bin/chromium", args });
  try {
    const [url, token] = process.argv.slice(2);
    const page = await browser.newPage();
    page.setDefaultTimeout(90_000);
    if (token === "--frozen") return await watchRecovery(page, url);
    if (token) await unlock(page, url, token);
    await use(page, url);
  } finally {
    await browser.close();
  }
})();
