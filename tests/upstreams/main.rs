//! nginx, Apache and Tomcat before the simulator, as HTTP/2 upstreams that are not hyper.
//!
//! It needs Linux, `curl`, and Debian's `nginx-light`, `apache2-bin`, `tomcat10-common` and a Java runtime.

#[path = "../support/mod.rs"]
mod support;

mod site;

use std::time::Duration;

use futures_util::future::join_all;
use support::*;
use tokio::task::JoinSet;

use self::site::{SLOW_EXPORT, Server::*, Site};

#[tokio::test]
async fn p8_slow_exports_hold_up_nobodys_tiles_and_edits() {
    for server in [Nginx(""), Apache, Tomcat] {
        let site = Site::start(server).await;
        let planner = site.world.sign_in("planner").await;
        planner.get(COUNT_PARKS).await.has_park_count();
        let mut exports = JoinSet::new();
        for count in [6, 30] {
            while exports.len() < count {
                exports.spawn(planner.get(SLOW_EXPORT).into_future());
            }
            site.has_begun_exports(count).await;
            for person in [&site.editor, &planner] {
                join_all((0..10).map(|_| async { person.get(TILE).await.expect(200) })).await;
                person.post(&format!("{ECHO}/applyEdits"), "").await.expect(200).says("POST");
            }
        }
        assert!(exports.try_join_next().is_none() && site.protocols().contains("HTTP/2"), "{server:?}");
    }
}

#[tokio::test]
async fn p8_one_persons_panning_breaks_nobodys_edit_or_read() {
    for server in [Nginx(""), Apache, Tomcat] {
        let site = Site::start(server).await;
        let planner = site.world.sign_in("planner").await;
        planner.get(COUNT_PARKS).await.has_park_count();
        // Longer than arcgate goes on reading a cancelled request, so that these outlast whatever it does then.
        site.world.sim.switch(|switches| switches.service_delay = Duration::from_millis(1500));
        let mut others = JoinSet::new();
        for pan in 1..=6 {
            others.spawn(site.editor.post(&format!("{ECHO}/applyEdits?id={pan}"), "").into_future());
            others.spawn(site.editor.get(&format!("{ECHO}/query")).into_future());
            let cancelled: JoinSet<_> = (0..5).map(|_| planner.get(SLOW_EXPORT).into_future()).collect();
            site.has_begun_exports(5 * pan).await;
            drop(cancelled);
        }
        others.join_all().await.into_iter().for_each(|reply| drop(reply.expect(200).says("editor")));
        // No read had to be sent again either.
        assert_eq!(
            (site.world.sim.applied_writes().len(), site.world.sim.counts().service_calls),
            (6, 13),
            "{server:?}"
        );
    }
}

#[tokio::test]
async fn a_burst_of_posted_queries_is_not_held_up_by_flow_control() {
    let site = Site::start(Tomcat).await;
    let query = |length| site.editor.post(&format!("{ECHO}/query"), format!("where={}", "a".repeat(length)));
    for _ in 0..30 {
        query(1).await.expect(200);
    }
    within_three_tries("no query waits for Tomcat's timeout of 20 seconds", async || {
        let burst = join_all((0..60).map(|_| async { query(20_000).await.expect(200) }));
        tokio::time::timeout(Duration::from_secs(19), burst).await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn a_server_that_allows_no_stream_gets_every_request_by_http1() {
    let site = Site::start(Nginx("http2_max_concurrent_streams 0;")).await;
    let edit = |length| site.editor.post(&format!("{ECHO}/applyEdits"), vec![b'a'; length]);
    edit(2 << 20).await.says("editor");
    join_all((0..20).map(|_| async { site.editor.get(COUNT_PARKS).await.has_park_count() })).await;
    edit(10).await.says("editor");
    site.world.proxy.log_line(&["HTTP/2 fails with this server", "no stream"]).await;
}

#[tokio::test]
async fn every_rejection_is_healed_and_every_body_is_replayed() {
    let site = Site::start(Nginx("")).await;
    for (rejection, encoding) in sim::Rejection::ALL.into_iter().zip(sim::Encoding::ALL.into_iter().cycle()) {
        site.world.sim.switch(|switches| (switches.rejection, switches.encoding) = (rejection, encoding));
        site.world.sim.expire_tokens();
        site.editor.get(COUNT_PARKS).header("accept-encoding", "gzip, deflate, br").await.says(r#"{"count":36}"#);
    }
    site.world.sim.switch(|switches| switches.rejection = sim::Rejection::ALL[0]);
    for length in [0, 1, 64 << 10, (64 << 10) + 1, 9 << 20] {
        site.world.sim.expire_tokens();
        let body: Vec<_> = (0..length).map(|at| b'a' + (at % 23) as u8).collect();
        assert_eq!(site.editor.post(&format!("{ECHO}/applyEdits"), body.clone()).await.json()["sha256"], sha256(&body));
    }
    assert!(site.protocols().matches("HTTP/2.0").count() >= 2 * sim::Rejection::ALL.len(), "{}", site.protocols());
}

#[tokio::test]
async fn p4_each_edit_is_applied_once_under_a_stream_limit_and_frequent_goaways() {
    for directives in ["http2_max_concurrent_streams 3;", "keepalive_requests 7;"] {
        let site = Site::start(Nginx(directives)).await;
        site.editor.get(COUNT_PARKS).await.has_park_count();
        site.world.sim.expire_tokens();
        let reads = tokio::spawn(join_all((0..150).map(|_| site.editor.get(TILE).into_future())));
        let edit = |id| site.editor.post(&format!("{ECHO}/applyEdits?id={id:03}"), "f=json").into_future();
        join_all((0..150).map(edit)).await.into_iter().for_each(|reply| drop(reply.expect(200).says("editor")));
        reads.await.unwrap().into_iter().for_each(|reply| drop(reply.expect(200)));
        let mut applied = site.world.sim.applied_writes();
        applied.sort();
        assert_eq!(applied, (0..150).map(|id| format!("{id:03}")).collect::<Vec<_>>(), "{directives}");
    }
}

#[tokio::test]
async fn p8_a_request_that_nginx_finds_too_large_fails_alone() {
    let site = Site::start(Nginx("client_max_body_size 1m;")).await;
    let gate = site.world.sim.hold_service_calls();
    let edits = (0..4).map(|_| site.editor.post(&format!("{ECHO}/applyEdits"), "f=json").into_future());
    let edits = tokio::spawn(join_all(edits));
    site.world.sim.wait_for(|counts| counts.service_calls == 4).await;
    site.editor.get(&format!("{COUNT_PARKS}&geometry={}", "~".repeat(20_000))).await.expect(414);
    // Short as text, and over twice as long in HPACK.
    let rare = tokio::spawn(site.editor.get(COUNT_PARKS).header("x-note", &"\\".repeat(4000)).into_future());
    site.world.sim.wait_for(|counts| counts.service_calls == 5).await;
    site.editor.post(&format!("{ECHO}/applyEdits"), vec![b'a'; 3 << 20]).await.expect(413);
    drop(gate);
    rare.await.unwrap().has_park_count();
    edits.await.unwrap().into_iter().for_each(|reply| drop(reply.expect(200)));
}

#[tokio::test]
async fn a_websocket_keeps_http1() {
    let site = Site::start(Nginx("")).await;
    site.editor.get(COUNT_PARKS).await.expect(200);
    let request = site.editor.get("/arcgis/ws/services/Vehicles/StreamServer/subscribe");
    let request = request.header("connection", "upgrade").header("upgrade", "websocket");
    let request = request.header("sec-websocket-version", "13").header("sec-websocket-key", "YSBrZXkgb2YgMTYgYnl0ZQ==");
    let reply = request.header("origin", &site.world.proxy.public_url).begin().await.unwrap();
    assert_eq!(reply.status(), 101);
}
