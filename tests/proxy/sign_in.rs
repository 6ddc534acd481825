//! The authorization-code flow and `/_auth`.

use futures_util::{StreamExt, stream};
use sim::Fault;

use crate::support::*;

#[tokio::test]
async fn a_person_signs_in_with_pkce_and_the_secret_and_out_again() {
    let world = World::start("portal.refresh_token_lifetime = '2h'").await;
    world.sim.switch(|switches| switches.require_secret = true);
    let browser = world.proxy.browser();
    let begun = browser.navigate("/_auth/login").await;
    assert!(["expiration=120&", "code_challenge_method=S256"].iter().all(|part| begun.location().contains(part)));
    let cookie =
        browser.navigate(&browser.at_portal(&begun, "editor").await).await.expect(302).header("set-cookie").to_owned();
    assert!(cookie.starts_with("arcgate=") && cookie.ends_with("Path=/; HttpOnly; SameSite=Lax"), "{cookie}");

    let session = browser.get("/_auth/session").await.expect(200).json();
    assert_eq!((&session["username"], &session["orgId"]), (&"editor".into(), &sim::ORG_ID.into()));
    let left = session["expiresAt"].as_u64().unwrap() - arcgate::internals::now();
    assert!((7_100_000..=7_200_000).contains(&left) && session["fullName"].is_string(), "{session}");

    let stolen = browser.copy();
    browser.get("/_auth/logout").await.expect(405);
    browser.post("/_auth/logout", "").await.expect(200);
    assert_eq!(browser.cookies(), "");
    world.sim.wait_for(|counts| counts.revocations == 1).await;
    stolen.get(COUNT_PARKS).await.expect(401);
}

#[tokio::test]
async fn under_https_cookies_are_host_bound_and_secure() {
    let world = World::start("public_url = 'https://maps.example.com'\nsession.same_site = 'none'").await;
    let cookie = world.proxy.browser().sign_in("editor").await.header("set-cookie").to_owned();
    assert!(
        cookie.starts_with("__Host-arcgate=") && cookie.ends_with("Path=/; HttpOnly; SameSite=None; Secure"),
        "{cookie}"
    );
}

#[tokio::test]
async fn only_a_page_load_is_sent_to_sign_in_and_it_comes_back_with_its_query() {
    let world = World::start("").await;
    let browser = world.proxy.browser();
    let link = "/arcgis/rest/services/Parks/FeatureServer?f=json&where=a%3D%27b+c%27&x={1}|%";
    let refused = browser.get(link).await.expect_error(401, "SIGNED_OUT");
    assert_eq!(refused.header("www-authenticate"), "Bearer realm=\"arcgate\"");
    browser.navigate(link).header("sec-fetch-dest", "iframe").await.expect(401).says("Sign in</a>");
    browser.get("/arcgis/rest/services?callback=cb").await.expect(200).says(r#"cb({"error":{"code":403,"subcode":1"#);

    let begun = browser.navigate(browser.navigate(link).await.location()).await;
    let back = browser.navigate(&browser.at_portal(&begun, "editor").await).await;
    assert_eq!(back.location(), format!("{}{link}", world.proxy.public_url));
}

#[tokio::test]
async fn each_failure_is_a_page_that_names_its_cause() {
    let world = World::start("").await;
    let browser = world.proxy.browser();
    let begun = browser.navigate("/_auth/login").await;
    browser.navigate(browser.post(begun.location(), "cancel=1").await.location()).await.expect(403).says("denied");
    browser.navigate("/_auth/callback?code=x&state=<script>").await.expect(400).says("not started here");

    world.sim.switch(|switches| switches.code_expired = true);
    browser.sign_in("editor").await.expect(400).says("code expired");
    world.sim.switch(|switches| (switches.code_expired, switches.token_fault) = (false, Fault::Html));
    browser.sign_in("editor").await.expect(503).says("not the JSON");

    let world = World::start("portal.client_secret = 'wrong'").await;
    let page = world.proxy.browser().sign_in("editor").await.expect(502).says("portal.client_secret");
    assert!(page.header("content-type").starts_with("text/html"));
}

#[tokio::test]
async fn s1_return_to_never_leaves_the_listed_origins() {
    let world = World::start("cors.origins = ['https://app.example.com']").await;
    let browser = world.proxy.browser();
    let elsewhere = [
        "//h",
        "/\\h",
        "/\t/h",
        "/.//h",
        "https://app.example.com@h/",
        "https://app.example.com.h/",
        "javascript:alert(1)",
        "http://app.example.com/",
        "h",
        "/_auth/login",
    ];
    for address in elsewhere {
        browser.navigate(&format!("/_auth/login?return_to={}", encode(address))).await.expect(400);
        assert_eq!(
            browser.post("/_auth/logout", format!("return_to={}", encode(address))).await.header("location"),
            ""
        );
    }
    let begun = browser.navigate("/_auth/login?return_to=https://app.example.com/map").await;
    assert_eq!(
        browser.navigate(&browser.at_portal(&begun, "editor").await).await.location(),
        "https://app.example.com/map"
    );
}

#[tokio::test]
async fn s7_each_sign_in_mints_a_new_id_and_ends_the_previous_one() {
    let world = World::start("").await;
    let planted = world.sign_in("planner").await;
    let victim = planted.copy().signed_in("editor").await;
    planted.get("/_auth/session").await.expect(401);
    victim.get("/_auth/session").await.says("editor");

    let both = format!("{}; {}", victim.cookies(), world.sign_in("planner").await.cookies());
    victim.get(COUNT_PARKS).header("cookie", &both).await.expect(401);
    victim.navigate(COUNT_PARKS).header("cookie", &both).await.expect(401).says("two session cookies");
}

#[tokio::test]
async fn s8_a_callback_works_once_and_only_in_its_own_browser_and_two_tabs_both_succeed() {
    let world = World::start("").await;
    let browser = world.proxy.browser();
    let (first, second) =
        tokio::join!(browser.navigate("/_auth/login?return_to=/one"), browser.navigate("/_auth/login?return_to=/two"));
    let (callback, before) = (browser.at_portal(&first, "editor").await, browser.copy());
    world.proxy.browser().navigate(&callback).await.expect(400).says("public_url");

    assert!(browser.navigate(&browser.at_portal(&second, "editor").await).await.location().ends_with("/two"));
    let done = browser.navigate(&callback).await;
    assert!(done.location().ends_with("/one") && done.header("referrer-policy") == "no-referrer");
    browser.navigate(&callback).await.expect(400);
    // Even with the old cookie and a new code for the same state.
    before.navigate(&before.at_portal(&first, "editor").await).await.expect(400).says("finished already");
    browser.get("/_auth/session").await.expect(200);
}

#[tokio::test]
async fn s14_begun_sign_ins_cost_the_server_nothing_and_the_browser_little() {
    let world = World::start("log.requests = false").await;
    let editor = world.sign_in("editor").await;
    // The index and the probe are written in the background, whatever strangers do.
    let stored = || -> u32 {
        let size = "SELECT sum(length(value)) FROM entries WHERE key NOT LIKE 'index:%' AND key NOT LIKE 'probe:%'";
        world.proxy.launch.database().query_row(size, [], |row| row.get(0)).unwrap()
    };
    let (before, stranger) = (stored(), world.proxy.browser());
    stream::iter(0..10_000)
        .for_each_concurrent(8, async |_| {
            drop(stranger.get("/_auth/login").header("cookie", "a=b").begin().await.unwrap())
        })
        .await;
    for _ in 0..40 {
        stranger.get("/_auth/login").await.expect(302);
    }
    assert_eq!((stored(), stranger.cookies().matches("arcgate_signin").count()), (before, 10));
    editor.get(COUNT_PARKS).await.has_park_count();
}
