//! The request log, the monitoring port and shutdown.

use crate::support::*;

const MONITORED: &str = "monitoring.listen = '127.0.0.1:0'";

#[tokio::test]
async fn the_request_log_is_an_audit_trail_without_queries_or_forged_lines() {
    let world = World::start("personal_keys.enabled = true").await;
    let editor = world.sign_in("editor").await;
    world.sim.expire_tokens();
    let reply = editor.post(&format!("{ECHO}/applyEdits?where=PRIVATE"), "a=PRIVATE").await;
    let line = world.proxy.log_line(&[&format!("id={} ", reply.header("x-request-id"))]).await;
    assert!(line.contains("client=127.0.0.1 user=editor method=POST route=gis service=echo/featureserver operation=applyedits class=write status=200 sends=2 duration_ms="), "{line}");

    editor.get("/arcgis/rest/services/a%22%20user=x%E2%80%A8/MapServer").header("x-request-id", "a b=c").await;
    world.proxy.log_line(&[r#"service="a\" user=x\u{2028}/mapserver""#]).await;
    assert!(!world.proxy.log().contains("PRIVATE") && !world.proxy.log().contains("b=c"));
}

#[tokio::test]
async fn json_logs_parse_and_trace_context_and_the_request_id_go_upstream() {
    let world = World::start("log.format = 'json'").await;
    let trace = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
    world
        .sign_in("editor")
        .await
        .get(COUNT_PARKS)
        .header("traceparent", trace)
        .header("tracestate", "a=b")
        .header("x-request-id", "from-ingress")
        .await;
    let seen = world.sim.seen().pop().unwrap();
    assert_eq!(
        ["traceparent", "tracestate", "x-request-id"].map(|name| seen.header(name).unwrap()),
        [trace, "a=b", "from-ingress"]
    );
    let line: serde_json::Value = serde_json::from_str(&world.proxy.log_line(&["from-ingress"]).await).unwrap();
    assert_eq!((&line["user"], &line["status"], &line["class"]), (&"editor".into(), &200.into(), &"read".into()));
    assert!(world.proxy.log().lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()));
}

#[tokio::test]
async fn metrics_count_and_name_nobody() {
    let world = World::start(MONITORED).await;
    let (editor, monitoring) = (world.sign_in("editor").await, world.proxy.monitoring().await);
    world.sim.expire_tokens();
    editor.get(COUNT_PARKS).await.has_park_count();
    editor.get("/chosen-by-client").await.expect(404);
    editor.get("/metrics").await.expect(404);
    let metrics = monitoring.get("/metrics").await.text();
    let expected = [
        "arcgate_requests_total{route=\"gis\",status=\"200\"} 1",
        "arcgate_replays_total 1",
        "arcgate_refreshes_total{kind=\"user\",outcome=\"ok\"} 1",
        "arcgate_own_duration_seconds_count{route=\"gis\"} 1",
        "arcgate_upstream_duration_seconds_count{route=\"gis\"} 1",
        "arcgate_store_up 1",
        concat!("arcgate_build_info{version=\"", env!("CARGO_PKG_VERSION"), "\"} 1"),
    ];
    assert!(
        expected.iter().all(|line| metrics.contains(line))
            && !metrics.contains("editor")
            && !metrics.contains("chosen"),
        "{metrics}"
    );
}

#[cfg(unix)]
#[tokio::test]
async fn on_sigterm_readiness_fails_serving_goes_on_and_work_in_flight_finishes() {
    let links = [
        "ARCGATE_PORT",
        "ARCGATE_SERVICE_HOST",
        "ARCGATE_SERVICE_PORT_HTTP",
        "ARCGATE_PORT_80_TCP_ADDR",
        "ARCGATE_REDIS_PORT",
        "ARCGATE_PORTAL_SERVICE_HOST",
    ];
    let launch = links.iter().fold(Launch::default(), |launch, name| launch.env(name, "tcp://10.0.0.1:80"));
    let mut world = World::launch(start_sim().await, &format!("{MONITORED}\nshutdown.delay = '1m'"), launch).await;
    world.sim.switch(|switches| switches.rotate_refresh_token = true);
    let (editor, planner, monitoring) =
        (world.sign_in("editor").await, world.sign_in("planner").await, world.proxy.monitoring().await);
    monitoring.get("/readyz").await.expect(200);
    world.proxy.signal("TERM");
    eventually("readiness fails", async || monitoring.get("/readyz").await.status == 503).await;
    monitoring.get("/healthz").await.expect(200);
    assert_eq!(editor.get(COUNT_PARKS).await.has_park_count().header("connection"), "close");

    world.sim.expire_tokens();
    let gate = world.sim.hold_token_calls();
    let [waiting, impatient] = [&editor, &planner].map(|browser| tokio::spawn(browser.get(COUNT_PARKS).into_future()));
    world.sim.wait_for(|counts| counts.token_calls == 4).await;
    impatient.abort();
    // A second signal ends the delay.
    world.proxy.signal("TERM");
    eventually("the listener closes", async || tokio::net::TcpStream::connect(&world.proxy.address).await.is_err())
        .await;
    drop(gate);
    waiting.await.unwrap().has_park_count();
    assert!(world.proxy.exit().await.success() && !world.proxy.log().contains("WARN"), "{}", world.proxy.log());

    let again = world.proxy.launch.start().await;
    planner.at(again.url()).get(COUNT_PARKS).await.has_park_count();
    assert_eq!(world.sim.counts().refreshes, 2);
}
