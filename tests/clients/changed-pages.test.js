// Pages that arcgate changes keep working: hashes, policies, service workers and the browser's own requests.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { usualSettings } from "./support/arcgate.js";
import { submitSignIn } from "./support/browser.js";
import { scratchFolder, serve } from "./support/process.js";
import { startSimulator } from "./support/simulator.js";
import { endSession, setStage } from "./support/stage.js";

const FEATURE = "/rest/services/Parks/FeatureServer/0/1?f=json";
const hashOf = (text, kind = "sha384") => `${kind}-${createHash(kind).update(text).digest("base64")}`;

/** `filesFor` turns the simulator into the app's files. */
async function withApp(t, filesFor, { more = "", edit = (settings) => settings, user } = {}) {
  const [sim, folder] = [await startSimulator(t), scratchFolder(t)];
  for (const [name, text] of Object.entries(filesFor(sim))) writeFileSync(join(folder, name), text);
  const settings = () => edit(usualSettings(sim).replace(/dir = .*/, () => `dir = ${JSON.stringify(folder)}\n${more}`), sim);
  return setStage(t, { sim, settings, user });
}

test("arcgate's own files load despite their integrity, and another site's wrong one does not", async (t) => {
  const other = await serve(t, (_, response) => {
    response.writeHead(200, { "content-type": "text/javascript", "access-control-allow-origin": "*" }).end("seen.push('forged')");
  });
  const { gate, page } = await withApp(t, (sim) => {
    const code = (name) => `seen.push("${name}"); window.url = "${sim.server_url}/rest";`;
    const map = JSON.stringify({ integrity: { "./mapped.js": hashOf(code("mapped")) } });
    return {
      "index.html": `<!doctype html><script>seen = []</script><script type="importmap">${map}</script>
        <script INTEGRITY='${hashOf(code("tag"))}' src=tag.js></script>
        <script src="${other}/a.js" integrity="${hashOf("else")}" crossorigin></script>
        <script type="module">import "./mapped.js";
          const script = Object.assign(document.createElement("script"), { integrity: "${hashOf(code("loaded"))}", src: "loaded.js" });
          window.done = new Promise((resolve) => (script.onload = script.onerror = resolve))
            .then(() => fetch("tag.js", { integrity: "${hashOf(code("tag"))}" }));
          document.head.append(script);</script>`,
      ...Object.fromEntries(["tag", "mapped", "loaded"].map((name) => [`${name}.js`, code(name)])),
    };
  });
  await page.goto(gate.url);
  assert.deepEqual(await page.evaluate(async () => [(await window.done).ok, window.seen, window.url]), [true, ["tag", "mapped", "loaded"], `${gate.url}/arcgis/rest`]);
});

for (const place of ["header", "meta"]) {
  test(`inline code that a ${place} policy allows by its hash runs, no other does, and the session is checked`, async (t) => {
    let policy;
    const files = (sim) => {
      const code = `window.url = "${sim.server_url}/rest";\r\n`;
      policy = `default-src 'none'; script-src '${hashOf(code.replace("\r", ""), "sha256")}'`;
      const meta = place === "meta" ? `<meta http-equiv="Content-Security-Policy" content="${policy}">` : "";
      return { "index.html": `<!doctype html>${meta}<script>${code}</script><script>window.other = "${sim.server_url}/rest"</script>` };
    };
    const edit = (settings) => (place === "header" ? `${settings}\n[reply_headers]\nContent-Security-Policy = "${policy}"` : settings);
    const { gate, page } = await withApp(t, files, { edit });
    for (const visit of [() => page.goto(gate.url), () => page.reload()]) {
      await visit();
      const seen = await page.evaluate(async () => [window.url, window.other, (await window.arcgate.check())?.username]);
      assert.deepEqual(seen, [`${gate.url}/arcgis/rest`, undefined, "editor"]);
    }
  });
}

test("behind a service worker that keeps everything, the next person is asked to sign in and is themselves", async (t) => {
  const { gate, page } = await withApp(t, () => ({
    "index.html": `<!doctype html><body><script>navigator.serviceWorker.register("/worker.js")</script>`,
    "worker.js": `
      addEventListener("install", (event) => event.waitUntil(caches.open("a").then((cache) => cache.addAll(["/", "/_auth/client.js"]))));
      addEventListener("fetch", (event) => event.respondWith(
        caches.match(event.request.mode === "navigate" ? "/" : event.request).then((kept) => kept ?? fetch(event.request))));`,
  }));
  await page.goto(gate.url);
  await page.evaluate(() => navigator.serviceWorker.ready.then(() => fetch("/_auth/logout", { method: "POST" })).then(() => {}));
  await page.reload();
  assert.equal(await page.evaluate(() => window.arcgate.session), null);
  const [popup] = await Promise.all([page.waitForEvent("popup"), page.getByRole("button", { name: "Sign in again" }).click()]);
  await Promise.all([page.waitForEvent("load"), submitSignIn(popup, "planner")]);
  assert.equal(await page.evaluate(async () => (await window.arcgate.session).username), "planner");
});

test("staff whose session has ended are offered a sign-in at a public app, or to go on as visitors", async (t) => {
  const edit = (settings, sim) => `${settings.replace('path = "/arcgis"', '$&\nvisitor_credential = "reader"')}
    [credentials]
    reader = { kind = "app", client_id = "${sim.client_id}", client_secret = "${sim.client_secret}" }`;
  const { sim, gate, page } = await withApp(t, () => ({ "index.html": "<!doctype html><body>" }), { more: 'access = "public"', edit });
  const read = () => page.evaluate(async (url) => (await fetch(url)).status, sim.server_url + FEATURE);
  await page.goto(gate.url);
  await endSession(sim);
  assert.equal(await read(), 401);
  await page.reload();
  await Promise.all([page.waitForEvent("load"), page.getByRole("button", { name: "Go on as a visitor" }).click()]);
  assert.deepEqual([await read(), await page.locator("#arcgate-signed-out").count()], [200, 0]);
});

test("fetch takes all that the browser's own does, and a manifest loads", async (t) => {
  const { sim, gate, page } = await withApp(t, () => ({
    "index.html": `<!doctype html><link rel="manifest" href="manifest.json" crossorigin><body><iframe></iframe>`,
    "manifest.json": `{"name": "Parks"}`,
  }));
  await page.goto(gate.url);
  const outcomes = await page.evaluate(async (url) => {
    const calls = [
      () => fetch(url, new Request("/other", { headers: { "x-a": "b" } })),
      () => fetch(new URL(url), null),
      () => fetch(new window.frames[0].Request(url)),
      () => fetch(new Request(url, { method: "POST", body: new URLSearchParams("f=json") })),
      () => fetch(url, Object.freeze({ credentials: "omit" })),
      () => fetch(),
      () => fetch(Symbol()),
    ];
    return Promise.all(calls.map((call) => call().then((reply) => reply.json()).then((body) => body.feature.attributes.OBJECTID, (error) => error.name)));
  }, sim.server_url + FEATURE);
  assert.deepEqual(outcomes, [1, 1, 1, 1, 1, "TypeError", "TypeError"]);
  const devTools = await page.context().newCDPSession(page);
  assert.match((await devTools.send("Page.getAppManifest")).data, /Parks/);
});

test("a page that forbids synchronous requests still gets its routes", async (t) => {
  const edit = (settings) => `${settings}\n[reply_headers]\nPermissions-Policy = "sync-xhr=()"`;
  const { gate, page } = await withApp(t, () => ({ "index.html": "<!doctype html><body>" }), { edit });
  await page.goto(gate.url);
  await page.waitForFunction(() => window.arcgate);
  assert.equal(await page.evaluate(async () => (await window.arcgate.session).username), "editor");
});
