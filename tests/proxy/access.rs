//! Who may do what, from where.

use http::Method;
use sim::Fault;

use crate::support::*;

const SERVICES: &str = "/arcgis/rest/services";

#[tokio::test]
async fn an_outsider_gets_no_session_and_is_told_their_organisation() {
    let world = World::start("signin.allow = { orgs = ['{org}'] }").await;
    let outsider = world.proxy.browser();
    outsider.sign_in("outsider").await.expect_error(403, "NOT_ADMITTED").says(sim::OTHER_ORG_ID);
    outsider.get("/_auth/session").await.expect(401);
    assert_eq!(world.sim.counts().revocations, 1);
    world.sign_in("viewer").await.get(COUNT_PARKS).await.has_park_count();
}

#[tokio::test]
async fn a_lost_group_ends_a_route_and_a_disabled_account_ends_everything() {
    let changes = "signin.confirm_every = '1s'\nroutes.gis.allow = { groups = ['{editors}'], users = ['PLANNER'] }\nfrontend.upstream = '{app}'";
    let world = World::start(changes).await;
    let (editor, planner) = (world.sign_in("editor").await, world.sign_in("planner").await);
    world.sign_in("viewer").await.get(COUNT_PARKS).await.expect_error(403, "NOT_ADMITTED");
    editor.get(COUNT_PARKS).await.has_park_count();
    planner.get(COUNT_PARKS).await.has_park_count();

    world.sim.remove_from_groups("editor");
    eventually("the group is missed", async || editor.get(COUNT_PARKS).await.status == 403).await;
    editor.get("/").await.expect(200);
    world.sim.disable_user("planner");
    eventually("the frontend is lost too", async || planner.get("/").await.status == 401).await;
}

#[tokio::test]
async fn with_the_portal_away_an_unconfirmed_person_has_a_bounded_grace_and_keeps_the_session() {
    let world = World::start("signin = { confirm_every = '1s', confirm_grace = '8s' }").await;
    let editor = world.sign_in("editor").await;
    world.sim.switch(|switches| switches.self_fault = Fault::Down);
    eventually("a failed confirmation", async || {
        editor.get(COUNT_PARKS).await.expect(200);
        world.proxy.log().contains("cannot confirm")
    })
    .await;
    eventually("the grace ends", async || editor.get(COUNT_PARKS).await.status == 503).await;
    world.sim.switch(|switches| switches.self_fault = Fault::None);
    editor.get(COUNT_PARKS).await.has_park_count();
}

#[tokio::test]
async fn a_read_only_route_goes_by_the_operation_not_the_method() {
    let mock = Mock::agreeable().await;
    let world = World::before(&mock, "routes.gis.read_only = true\nroutes.gis.reads = ['LookUp']").await;
    let editor = world.sign_in("editor").await;
    for read in ["/applyEdits/FeatureServer/0/query", "/Roads/MapServer/exts/Finder/lookup"] {
        editor.post(&format!("{SERVICES}{read}"), "f=json").await.expect(200);
    }
    editor.get("/arcgis/services/Roads/MapServer/WMSServer?REQUEST=GetMap").await.expect(200);
    for write in [
        "deleteFeatures",
        "DELETEFEATURES/",
        "%64eleteFeatures",
        "deleteFeatures/query",
        "query%2FdeleteFeatures",
        "somethingNew",
        "deleteFeatures/lookup",
        "exts/Finder/wipe/lookup",
    ] {
        let request = editor
            .get(&format!("{SERVICES}/Roads/FeatureServer/0/{write}?where=1=1"))
            .header("sec-fetch-site", "same-origin");
        request.await.expect_error(403, "OPERATION_REFUSED");
    }
    assert_eq!(mock.received().len(), 3);
}

#[tokio::test]
async fn credential_operations_are_never_forwarded_and_administration_only_if_allowed() {
    let mock = Mock::agreeable().await;
    let admin_route = format!(
        "routes.admin = {{ path = '/admin', upstream = '{}/arcgis', allow_admin = true, federated = false }}",
        mock.origin
    );
    let world = World::before(&mock, &admin_route).await;
    let editor = world.sign_in("editor").await;
    let secrets = [
        "admin/generateToken",
        "sharing/generateToken/",
        "sharing/rest/oauth2/token",
        "sharing/rest/content/users/a/items/b/registeredAppInfo",
        "sharing/rest/portals/self/apiKeys",
        "sharing/proxy",
        "rest/login",
        "sharing/rest/generateTo%E2%84%AAen",
    ];
    for (route, path) in ["arcgis", "admin"].into_iter().flat_map(|route| secrets.map(|path| (route, path))) {
        editor.post(&format!("/{route}/{path}"), "f=json").await.expect_error(403, "OPERATION_REFUSED");
    }
    for path in ["admin/services", "rest/admin/services/A/FeatureServer/0/truncate", "sharing/rest/portals/self/roles"]
    {
        editor.post(&format!("/arcgis/{path}"), "f=json").await.expect(403).says("allow_admin");
        editor.post(&format!("/admin/{path}"), "f=json").await.expect(200);
    }
    assert_eq!(mock.received().len(), 3);
}

#[tokio::test]
async fn p5_the_cookie_works_only_from_allowed_origins() {
    let world = World::start("cors.origins = ['https://app.example.com']").await;
    let editor = world.sign_in("editor").await;
    let (read, write, jsonp) =
        (&format!("{ECHO}/query"), &format!("{ECHO}/deleteFeatures"), &format!("{ECHO}/query?callback=a.b_1"));
    let own_page = &*format!("{}/map.html", world.proxy.public_url);
    // Method, target, Sec-Fetch-Site, -Mode and -Dest, Referer, and whether it passes.
    let cases = [
        ("GET", read, "", "", "", "", true),
        ("GET", read, "", "cors", "", "@esri/arcgis-rest-js", true),
        ("GET", read, "cross-site", "navigate", "document", "https://evil.example/", true),
        ("GET", read, "cross-site", "no-cors", "image", "https://evil.example/", false),
        ("GET", read, "same-site", "cors", "empty", "", false),
        ("GET", read, "", "", "", "https://app.example.com.evil.example/", false),
        ("POST", read, "cross-site", "navigate", "document", "https://evil.example/", false),
        ("GET", write, "", "", "", "", false),
        ("POST", write, "", "", "", "", false),
        ("GET", write, "none", "navigate", "document", "", false),
        ("GET", write, "cross-site", "navigate", "document", "", false),
        ("GET", write, "same-origin", "no-cors", "image", own_page, false),
        ("GET", write, "same-origin", "navigate", "iframe", own_page, false),
        ("GET", write, "same-origin", "no-cors", "empty", own_page, false),
        ("GET", write, "same-origin", "cors", "empty", "", true),
        ("POST", write, "", "", "", own_page, true),
        ("POST", write, "cross-site", "cors", "empty", "https://app.example.com/", true),
        ("GET", jsonp, "", "", "", "", false),
        ("GET", jsonp, "cross-site", "no-cors", "script", "https://evil.example/", false),
        ("GET", jsonp, "cross-site", "no-cors", "script", "https://app.example.com/", true),
    ];
    for case @ (method, target, site, mode, dest, referer, passes) in cases {
        let before = world.sim.counts().service_calls;
        let request = editor
            .request(method.parse().unwrap(), target)
            .header("sec-fetch-site", site)
            .header("sec-fetch-mode", mode);
        let reply = request.header("sec-fetch-dest", dest).header("referer", referer).await;
        assert_eq!(
            (world.sim.counts().service_calls > before, reply.text().contains("ORIGIN_REFUSED")),
            (passes, !passes),
            "{case:?}"
        );
    }
    editor.post(write, "PING").header("ping-to", own_page).await.expect(403);
    editor.get(write).header("referer", own_page).header("accept", "image/avif,image/*").await.expect(403);
    editor.post("/_auth/logout", "").header("origin", "https://evil.example").await.expect(403);
    editor.get(&format!("{read}?callback=alert(1)//")).header("referer", own_page).await.expect(400);
}

#[tokio::test]
async fn a_listed_origin_gets_cors_on_preflights_replies_and_errors() {
    let world = World::start("cors.origins = ['https://App.example.com/']").await;
    let (stranger, editor) = (world.proxy.browser(), world.sign_in("editor").await);
    let preflight = || {
        stranger
            .request(Method::OPTIONS, COUNT_PARKS)
            .header("access-control-request-method", "POST")
            .header("access-control-request-headers", "x-a")
    };
    for (request, status) in [
        (preflight(), 204),
        (editor.get(COUNT_PARKS), 200),
        (stranger.get(COUNT_PARKS), 401),
        (editor.get("/nowhere"), 404),
    ] {
        let reply = request.header("origin", "https://app.example.com").await.expect(status);
        assert_eq!(
            (reply.header("access-control-allow-origin"), reply.header("access-control-allow-credentials")),
            ("https://app.example.com", "true")
        );
    }
    for request in [preflight(), editor.get(COUNT_PARKS), stranger.get(COUNT_PARKS)] {
        assert_eq!(
            request.header("origin", "https://evil.example").await.expect(403).header("access-control-allow-origin"),
            ""
        );
    }
    assert_eq!(world.sim.counts().service_calls, 1);
}

#[tokio::test]
async fn p6_a_gateway_that_forbids_the_confirmation_signs_nobody_out() {
    let asked = std::sync::atomic::AtomicUsize::new(0);
    let portal = Mock::start(move |request| match request.target() {
        target if target.ends_with("/token") => http_reply(200, &[], r#"{"access_token":"a"}"#),
        _ if asked.fetch_add(1, std::sync::atomic::Ordering::SeqCst) == 0 => {
            http_reply(200, &[], r#"{"username":"editor"}"#)
        }
        _ => http_reply(403, &[], r#"{"error":"Forbidden by gateway"}"#),
    })
    .await;
    let world = World::start(&format!("portal.url = '{}'\nsignin.confirm_every = '1s'", portal.origin)).await;
    let browser = world.proxy.browser();
    let begun = browser.get("/_auth/login").await;
    browser
        .get(&format!("/_auth/callback?code=c&state={}", begun.location().rsplit('=').next().unwrap()))
        .await
        .expect(302);
    eventually("two refused confirmations", async || {
        browser.get("/_auth/session").await.expect(200);
        portal.received().len() > 3
    })
    .await;
}
