//! SIGHUP puts changed settings into effect, and loses nothing.
#![cfg(unix)]

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::support::*;

const SECOND_ROUTE: &str = "routes.second = { path = '/second', upstream = '{hosted}', federated = false }";
const MONITORED: &str = "monitoring.listen = '127.0.0.1:0'";

fn on_second_route() -> String {
    COUNT_PARKS.replace("/arcgis", "/second")
}

#[tokio::test]
async fn p6_routes_the_frontend_cors_and_legacy_paths_change_while_sessions_and_requests_go_on() {
    let world = World::start("session.store = 'memory'").await;
    let (editor, gate) = (world.sign_in("editor").await, world.sim.hold_service_calls());
    let under_way = tokio::spawn(editor.get(COUNT_PARKS).into_future());
    world.sim.wait_for(|counts| counts.service_calls == 1).await;

    world.proxy.launch.write("www/hello.txt", "Hello");
    let more = "frontend.dir = 'www'\ncors.origins = ['https://app.example']\nlegacy.paths = ['/proxy.ashx']";
    world.reload(&format!("session.store = 'memory'\nroutes.gis = '-'\n{SECOND_ROUTE}\n{more}")).await;
    world.sim.expire_tokens();
    drop(gate);
    under_way.await.unwrap().has_park_count();
    editor.get(COUNT_PARKS).await.expect(404);
    editor.get("/hello.txt").await.says("Hello");
    let reply = editor.get(&on_second_route()).header("origin", "https://app.example").await.has_park_count();
    assert_eq!(reply.header("access-control-allow-origin"), "https://app.example");
    editor
        .get(&format!("/proxy.ashx?{}{}", world.sim.hosted_url(), COUNT_PARKS.replace("/arcgis", "")))
        .await
        .has_park_count();
}

#[tokio::test]
async fn a_tightened_allow_list_applies_at_once_and_loosening_it_lets_people_back() {
    let world = World::start("").await;
    let (editor, planner) = (world.sign_in("editor").await, world.sign_in("planner").await);
    world.reload("signin.allow.users = ['editor']").await;
    editor.get(COUNT_PARKS).await.has_park_count();
    planner.get(COUNT_PARKS).await.expect_error(403, "NOT_ADMITTED");
    world.reload("").await;
    planner.get(COUNT_PARKS).await.has_park_count();
}

#[tokio::test]
async fn a_credential_keeps_its_token_and_a_route_its_rate_limit_until_they_are_removed() {
    let shared = "routes.gis = { credential = 'app', access = 'public', rate_limit = '2/h' }
        credentials.app = { kind = 'app', client_id = '{client_id}', client_secret = '{client_secret}' }";
    let world = World::start(shared).await;
    let stored = || -> u32 {
        let count = "SELECT count(*) FROM entries WHERE key LIKE 'credential:%'";
        world.proxy.launch.database().query_row(count, [], |row| row.get(0)).unwrap()
    };
    for status in [200, 200, 429] {
        world.proxy.browser().get(COUNT_PARKS).await.expect(status);
        world.reload(&format!("{shared}\n{SECOND_ROUTE}")).await;
    }
    assert_eq!((world.sim.counts().app_tokens, stored()), (1, 1));
    world.reload("").await;
    assert_eq!(stored(), 0);
    world.reload(shared).await;
    world.proxy.browser().get(COUNT_PARKS).await.expect(200);
    assert_eq!(world.sim.counts().app_tokens, 2);
}

#[tokio::test]
async fn a_bad_file_changes_nothing_and_keys_that_need_a_restart_are_named() {
    let world = World::start(MONITORED).await;
    let (editor, monitoring) = (world.sign_in("editor").await, world.proxy.monitoring().await);
    world.reload(&format!("{MONITORED}\n{SECOND_ROUTE}\nroutes.gis.acess = 'public'")).await;
    world.proxy.log_line(&["ERROR", "nothing has changed", "routes.gis.acess"]).await;
    editor.get(&on_second_route()).await.expect(404);
    monitoring.get("/metrics").await.says("arcgate_last_reload_successful 0");

    let restart = "public_url = 'https://else.example'\nlimits.max_body = '1KiB'\nportal.client_secret = 'NEW-SECRET'";
    world.reload(&format!("{SECOND_ROUTE}\n{restart}")).await;
    world
        .proxy
        .log_line(&["need a restart", "limits.max_body, monitoring.listen, portal.client_secret, public_url"])
        .await;
    world.sim.expire_tokens();
    editor.post(&on_second_route(), "a".repeat(2000)).await.has_park_count();
    monitoring.get("/metrics").await.says("arcgate_last_reload_successful 1");
    assert!(!world.proxy.log().contains("NEW-SECRET"));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn many_reloads_under_load_lose_no_request_and_keep_no_connection_or_series() {
    let server = Mock::agreeable().await;
    let base = format!("{MONITORED}\nlog.requests = false\nroutes.gis.upstream = '{}/arcgis'", server.origin);
    let world = World::start(&base).await;
    let (editor, is_done) = (world.sign_in("editor").await, AtomicBool::new(false));
    let load = async {
        while !is_done.load(Relaxed) {
            editor.post(&format!("{ECHO}/applyEdits"), "a").await.expect(200);
        }
    };
    let reloads = async {
        for number in 0..50 {
            world
                .reload(&format!("{base}\n{}", SECOND_ROUTE.replace("routes.second", &format!("routes.r{number}"))))
                .await;
            editor.get(&on_second_route()).await.has_park_count();
        }
        is_done.store(true, Relaxed);
    };
    tokio::join!(load, reloads);
    let metrics = world.proxy.monitoring().await.get("/metrics").await.says("r49").text();
    assert!(!metrics.contains("r48") && server.connections() < 25 && world.proxy.open_files() < 40);
}

#[tokio::test]
async fn a_reload_applies_the_rest_after_files_that_need_a_restart_have_moved() {
    let (authority, launch) = (Authority::new(), Launch::default());
    let (certificate, key) = authority.issue();
    let files = [
        ("portal.client_secret_file", sim::CLIENT_SECRET.to_owned()),
        ("session.sealing_keys_file", "A".repeat(43)),
        ("session.store_file", "memory".into()),
        ("session.store_password_file", "unused".into()),
        ("session.sentinel_password_file", "unused".into()),
        ("tls.password_file", "unused".into()),
        ("tls.cert_file", certificate),
        ("tls.key_file", key),
        ("outbound.ca_file", authority.pem().to_string()),
    ];
    let naming =
        |folder: &str| -> String { files.iter().map(|(key, _)| format!("{key} = '{folder}/{key}'\n")).collect() };
    for (key, content) in &files {
        launch.write(&format!("old/{key}"), content);
    }
    let world = World::launch(start_sim().await, &(naming("old") + "portal.client_secret = '-'"), launch.clone()).await;
    let editor =
        world.proxy.browser().at(world.proxy.public_url.clone()).trusting(&authority).signed_in("editor").await;
    world.sim.switch(|switches| switches.require_secret = true);

    std::fs::rename(launch.path("old"), launch.path("new")).unwrap();
    for route in [SECOND_ROUTE, &SECOND_ROUTE.replace("routes.second", "routes.renamed")] {
        world.reload(&format!("{}portal.client_secret = '-'\n{route}", naming("new"))).await;
        assert!(!world.proxy.log().contains("cannot reload"), "{}", world.proxy.log());
        world.sim.expire_tokens();
        editor.get(&on_second_route()).await.has_park_count();
    }
    world.proxy.log_line(&["need a restart", "portal.client_secret_file"]).await;
}

#[tokio::test]
async fn a_secret_from_the_environment_still_wins_in_a_reload_that_leaves_a_key_for_the_restart() {
    let launch = Launch::default().env("ARCGATE_PORTAL__CLIENT_SECRET_FILE", "secret");
    launch.write("secret", sim::CLIENT_SECRET);
    let world = World::launch(start_sim().await, "", launch).await;
    world.reload(&format!("{SECOND_ROUTE}\nworkers = 1")).await;
    world.sign_in("editor").await.get(&on_second_route()).await.has_park_count();
}

#[tokio::test]
async fn eight_times_the_routes_take_about_eight_times_as_long_to_read_and_to_reload() {
    let world = World::start("").await;
    let time_for = async |count: usize| {
        let route =
            |number| format!("routes.r{number} = {{ path = '/r{number}', upstream = '{{server}}/{number}' }}\n");
        let routes: String = (0..count).map(route).collect();
        world.proxy.launch.write("arcgate.toml", settings(&world.sim, &(routes + "workers = 1")));
        let began = std::time::Instant::now();
        assert!(world.proxy.launch.run(&["check"]).await.succeeded);
        world.proxy.reload().await;
        began.elapsed()
    };
    within_three_tries("under 16 times", async || time_for(320).await < 16 * time_for(40).await).await;
    world.proxy.log_line(&["reloaded the settings", "routes=321"]).await;
}
