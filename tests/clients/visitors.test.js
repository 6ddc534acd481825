// A public app, opened by someone who is not signed in.

import assert from "node:assert/strict";
import { test } from "node:test";
import { usualSettings } from "./support/arcgate.js";
import { signIn } from "./support/browser.js";
import { PARKS } from "./support/simulator.js";
import { setStage } from "./support/stage.js";
import { makeCertificate } from "./support/tls.js";

test("the Maps SDK draws a private web map for a visitor, and only staff can edit it", async (t) => {
  const { table } = await makeCertificate(t);
  const settings = (sim) => `${usualSettings(sim)
    .replace(/path = ".*"/g, '$&\nvisitor_credential = "reader"')
    .replace("[portal]", `$&\nvisitor_items = ["${sim.web_map_item}"]`)
    .replace("[frontend]", '$&\naccess = "public"')}
    [credentials]
    reader = { kind = "app", client_id = "${sim.client_id}", client_secret = "${sim.client_secret}" }
    ${table}`;
  const { sim, gate, page, traffic, open } = await setStage(t, { user: null, settings });
  const app = await open("maps-sdk");
  const [parks] = await app.openWebMap();
  assert.ok(parks > 0);
  assert.equal(await sim.acrossExpiry(app.count), PARKS);
  await traffic.assertContained();
  await assert.rejects(() => app.addPark("A visitor's"), /refused/);
  assert.equal((await sim.counts()).writes, 0);

  await signIn(page, gate, "editor");
  assert.ok(await (await open("maps-sdk")).addPark("An editor's"));
});
