//! The administrator's page.

use sim::Stub;

use crate::support::*;

const ADMIN: &str = "admin.allow.users = ['editor']\npersonal_keys.enabled = true";
const STATUS: &str = "/_auth/status";

#[tokio::test]
async fn only_an_administrators_browser_may_open_it() {
    let world = World::start(ADMIN).await;
    let (stranger, editor, planner) =
        (world.proxy.browser(), world.sign_in("editor").await, world.sign_in("planner").await);
    stranger.navigate(STATUS).await.expect(401).says("return_to=%2F_auth%2Fstatus");
    stranger.get(&format!("{STATUS}?token={}", editor.make_key("editor", "Script").await)).await.expect(401);
    planner.get(STATUS).await.expect(403);
    planner.post(STATUS, "user=editor").await.expect(403);
    assert!(!planner.get("/_auth/").await.text().contains(STATUS));
    editor.get("/_auth/").await.says(STATUS);
    editor.get(STATUS).await.expect(200).says(env!("CARGO_PKG_VERSION")).says(&world.proxy.address);

    World::start("").await.sign_in("editor").await.get(STATUS).await.expect(403);
}

#[tokio::test]
async fn failures_show_with_person_service_code_cause_and_remedy_and_no_secret_or_query() {
    let server = Mock::start(|request| {
        let message = format!(
            "Service <b>not started</b> for {} where {}",
            request.token(),
            request.target().rsplit('=').next().unwrap()
        );
        let body = String::from_utf8_lossy(&request.body);
        http_reply(200, &[], format!(r#"{{"error":{{"code":500,"message":"{message} {body}"}}}}"#))
    })
    .await;
    let refused = "routes.shared = { path = '/shared', upstream = '{hosted}', credential = 'app', federated = false }
        credentials.app = { kind = 'app', client_id = '{client_id}', client_secret = 'PRIVATE-SECRET' }
        routes.gone = { path = '/gone', upstream = 'http://127.0.0.1:1/arcgis', federated = false }";
    let world = World::before(&server, &format!("{ADMIN}\n{refused}")).await;
    let planner = world.sign_in("planner").await;
    for _ in 0..3 {
        planner.post("/arcgis/rest/services/%3Ci%3E/MapServer/0/query?where=PRIVATE1", "a=PRIVATE2").await;
    }
    planner.get("/shared/rest/services?a=PRIVATE").await.expect(502);
    planner.get("/gone/rest/services?a=PRIVATE").await.expect(502);

    let page = world.sign_in("editor").await.get(STATUS).await.text();
    let shown = [
        "ArcGIS error 500",
        "not started",
        "planner · 3 times",
        "/mapserver query",
        "ArcGIS Server Manager",
        "ARCGATE_UPSTREAM_UNREACHABLE",
        "refused",
        "credentials.app was refused",
    ];
    for words in shown {
        assert!(page.contains(words), "no {words} in {page}");
    }
    for words in ["PRIVATE", "<i>", "<b>not", &server.last().token()[..20]] {
        assert!(!page.contains(words), "{words} in {page}");
    }
}

#[tokio::test]
async fn only_the_latest_failures_are_kept() {
    let world = World::start(ADMIN).await;
    let editor = world.sign_in("editor").await;
    for number in 100..150 {
        world.sim.stub(
            &format!("S{number}/MapServer"),
            Stub::new("application/json", br#"{"error":{"code":400}}"#.to_vec()),
        );
        editor.get(&format!("/arcgis/rest/services/S{number}/MapServer")).await;
    }
    let page = editor.get(STATUS).await.says("s149/").says("Errors <b>50</b>").text();
    assert_eq!(page.matches("ArcGIS error 400").count(), 20);
}

#[tokio::test]
async fn its_button_ends_a_persons_sessions_and_keys_but_not_from_another_site() {
    let world = World::start(ADMIN).await;
    let (editor, planner) = (world.sign_in("editor").await, world.sign_in("planner").await);
    let with_key = format!("{COUNT_PARKS}&token={}", planner.make_key("planner", "Script").await);
    editor.get(STATUS).await.says("End the sessions of planner").says("keys: 1");
    editor.post(STATUS, "user=planner").header("origin", "https://evil.example").await.expect(403);
    planner.get(COUNT_PARKS).await.has_park_count();

    editor.post(STATUS, "user=planner").await.expect(303);
    planner.get(COUNT_PARKS).await.expect(401);
    world.proxy.browser().get(&with_key).await.expect(401);
    world.proxy.log_line(&["by=\"editor\"", "user=\"planner\"", "ended=2"]).await;
    assert!(!editor.get(STATUS).await.text().contains("End the sessions of planner"));
}

#[tokio::test]
async fn causes_among_the_details_ogc_exceptions_and_a_failing_token_service_show() {
    let app = "routes.app = { path = '/app', upstream = '{server}', credential = 'app', federated = false }
        credentials.app = { kind = 'app', client_id = '{client_id}', client_secret = '{client_secret}' }";
    let world = World::start(&format!("{ADMIN}\n{app}")).await;
    let editor = world.sign_in("editor").await;
    let error = r#"{"error":{"code":400,"message":"","details":["Database connection lost"]}}"#;
    world.sim.stub("Db/FeatureServer/0/query", Stub::new("application/json", error));
    world.sim.stub("Wms/MapServer/WMTS", Stub::new("text/xml", "<?xml version='1.0'?><ows:ExceptionReport/>"));
    editor.get("/arcgis/rest/services/Db/FeatureServer/0/query").await.expect(200);
    editor.get("/arcgis/rest/services/Wms/MapServer/WMTS").await.expect(200);
    world.proxy.log_line(&["wms/mapserver", "arcgis_error=0"]).await;
    world.sim.switch(|switches| switches.token_fault = sim::Fault::Down);
    editor.get(&COUNT_PARKS.replace("/arcgis", "/app")).await.expect(503);
    editor.get(STATUS).await.says("Database connection lost").says("whose token service gave no token");
}
