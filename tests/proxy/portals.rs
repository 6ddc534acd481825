//! The ways in which portals and servers differ from one release or setup to the next.

use std::time::Duration;

use crate::support::*;

async fn minutes_left(browser: &Browser) -> u64 {
    let ends = browser.get("/_auth/session").await.json()["expiresAt"].as_u64().unwrap();
    (ends - arcgate::internals::now()).div_ceil(60_000)
}

#[tokio::test]
async fn a_session_ends_with_the_organisation_s_cap_where_the_portal_tells_it() {
    let world = World::start("portal.refresh_token_lifetime = '2h'").await;
    world.sim.switch(|switches| switches.max_refresh_lifetime = Duration::from_hours(1));
    assert_eq!(minutes_left(&world.sign_in("editor").await).await, 60);
    world.sim.switch(|switches| switches.report_refresh_lifetime = false);
    assert_eq!(minutes_left(&world.sign_in("editor").await).await, 120);
}

#[tokio::test]
async fn a_portal_that_insists_on_pkce_or_ignores_the_secret_signs_people_in() {
    let world = World::start("portal.client_secret = 'wrong'").await;
    world.sim.switch(|switches| (switches.require_pkce, switches.check_secret) = (true, false));
    world.sign_in("editor").await.get(COUNT_PARKS).await.has_park_count();
}

#[tokio::test]
async fn a_server_that_takes_the_portal_s_token_works_though_the_exchange_is_refused() {
    let world = World::start("routes.gis = { upstream = '{federated}', federated = true }").await;
    world.sim.switch(|switches| {
        switches.federated_name = Some("https://elsewhere.invalid/server".into());
        switches.federated_accepts_portal_token = true;
    });
    world.sign_in("editor").await.get(COUNT_PARKS).await.has_park_count();
    world.proxy.log_line(&["check the route's server_url"]).await;
}

#[tokio::test]
async fn a_server_that_names_no_owner_gets_the_portal_s_token() {
    let world = World::start("routes.gis.federated = 'auto'").await;
    world.sim.switch(|switches| switches.info = sim::Info::NoOwner);
    world.sign_in("editor").await.get(COUNT_PARKS).await.has_park_count();
    assert_eq!(world.sim.counts().token_calls, 1);
}

#[tokio::test]
async fn an_upload_is_replayed_when_the_server_refuses_it_early_and_then_reads_on() {
    let world = World::start("").await;
    let (editor, upload) = (world.sign_in("editor").await, vec![7; 8 << 20]);
    world.sim.switch(|switches| (switches.reject_before_body, switches.drain_after_rejection) = (true, true));
    world.sim.expire_tokens();
    assert_eq!(editor.post(&format!("{ECHO}/applyEdits"), upload.clone()).await.json()["sha256"], sha256(&upload));
}

#[tokio::test]
async fn a_revocation_that_the_portal_does_not_confirm_is_logged() {
    let world = World::start("").await;
    let editor = world.sign_in("editor").await;
    world.sim.switch(|switches| switches.revocation_succeeds = false);
    editor.post("/_auth/logout", "").await.expect(200);
    world.proxy.log_line(&["did not revoke"]).await;
}
