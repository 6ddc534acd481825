//! HTTP/2 to an upstream: sharing a connection, and what is sent again (P4).

use std::time::Duration;

use futures_util::future::join_all;

use crate::support::{frames::*, *};

const EDIT: &str = "/arcgis/rest/services/Echo/FeatureServer/0/applyEdits";

async fn before(mock: &Http2Mock, changes: &str) -> (World, Browser) {
    let changes = format!("workers = 1\nroutes.gis.upstream = '{}/arcgis'\n{changes}", mock.origin);
    launch(start_sim().await, &changes).await
}

async fn before_simulator(changes: &str) -> (World, Browser) {
    launch(start_http2_sim().await, &format!("workers = 1\n{changes}")).await
}

async fn launch(sim: Sim, changes: &str) -> (World, Browser) {
    let world = World::launch(sim, changes, Launch::default().trusting(&COMMON_AUTHORITY)).await;
    let editor = world.sign_in("editor").await;
    (world, editor)
}

/// The first request gets `fault`, and all others an answer.
async fn failing_once(fault: fn(u32) -> Vec<u8>) -> Http2Mock {
    Http2Mock::start(move |number, stream| if number == 0 { fault(stream) } else { answer(stream) }).await
}

#[tokio::test]
async fn a_first_view_shares_one_connection_for_each_hundred_requests() {
    let (world, editor) = before_simulator("").await;
    let gate = world.sim.hold_service_calls();
    let replies = tokio::spawn(join_all((0..120).map(|_| editor.get(COUNT_PARKS).into_future())));
    world.sim.wait_for(|counts| counts.service_calls == 120).await;
    drop(gate);
    replies.await.unwrap().into_iter().for_each(|reply| drop(reply.has_park_count()));
    // A stalled machine can make one more look silent.
    assert!((2..=3).contains(&world.sim.counts().http2_connections), "{:?}", world.sim.counts());
}

#[tokio::test]
async fn http1_serves_long_urls_and_all_requests_if_http2_is_off() {
    let mock = Http2Mock::start(|_, stream| answer(stream)).await;
    let (_world, editor) = before(&mock, "").await;
    editor.get(&format!("{COUNT_PARKS}&geometry={}", "1".repeat(9000))).await.says("HTTP/1.1");
    editor.get(COUNT_PARKS).await.says("HTTP/2");
    for changes in ["outbound.http2 = false", "routes.gis.headers.Keep-Alive = '300'"] {
        let (_world, editor) = before(&mock, changes).await;
        editor.get(COUNT_PARKS).await.says("HTTP/1.1");
    }
}

#[tokio::test]
async fn p4_a_write_that_was_provably_not_processed_is_sent_again() {
    let faults: [fn(u32) -> Vec<u8>; 3] =
        [|stream| reset(stream, REFUSED_STREAM), |_| go_away(0, NO_ERROR), |_| go_away(0, INTERNAL_ERROR)];
    for fault in faults {
        let mock = failing_once(fault).await;
        let (_world, editor) = before(&mock, "").await;
        editor.post(EDIT, "f=json").await.expect(200).says("HTTP/2");
        assert_eq!(mock.requests().len(), 2);
    }
}

#[tokio::test]
async fn p4_any_other_broken_stream_repeats_a_read_but_no_write() {
    let faults: [fn(u32) -> Vec<u8>; 5] = [
        |stream| reset(stream, INTERNAL_ERROR),
        |stream| reset(stream, NO_ERROR),
        |stream| go_away(stream, NO_ERROR),
        |stream| go_away(stream, INTERNAL_ERROR),
        |stream| [begun(stream, "{"), reset(stream, REFUSED_STREAM)].concat(),
    ];
    for fault in faults {
        let mock = failing_once(fault).await;
        let (_world, editor) = before(&mock, "").await;
        editor.post(EDIT, "f=json").await.expect_error(502, "OUTCOME_UNKNOWN");
        assert_eq!(mock.requests().len(), 1);
        let mock = failing_once(fault).await;
        let (_world, editor) = before(&mock, "").await;
        editor.get(COUNT_PARKS).await.says("HTTP/2");
    }
}

#[tokio::test]
async fn a_server_that_refuses_every_stream_is_given_up_and_named() {
    let mock = Http2Mock::start(|_, stream| reset(stream, REFUSED_STREAM)).await;
    let (world, editor) = before(&mock, "").await;
    editor.post(EDIT, "f=json").await.expect(502).says("Nothing was done");
    assert_eq!(mock.requests().len(), 5);
    world.proxy.log_line(&["upstream failed", "refused stream"]).await;
}

#[tokio::test]
async fn a_server_that_demands_http1_gets_it_from_then_on() {
    let mock = Http2Mock::start(|_, stream| reset(stream, HTTP_1_1_REQUIRED)).await;
    let (world, editor) = before(&mock, "").await;
    editor.get(COUNT_PARKS).await.says("HTTP/1.1");
    editor.post(EDIT, "f=json").await.says("HTTP/1.1");
    assert_eq!(mock.requests().len(), 1);
    world.proxy.log_line(&["HTTP/2 fails with this server", "requires HTTP/1.1"]).await;

    // Only as a GOAWAY does the demand prove that nothing was processed.
    let (_world, editor) = before(&mock, "").await;
    editor.post(EDIT, "f=json").await.expect_error(502, "OUTCOME_UNKNOWN");
    let mock = Http2Mock::start(|_, _| go_away(0, HTTP_1_1_REQUIRED)).await;
    let (_world, editor) = before(&mock, "").await;
    editor.post(EDIT, "f=json").await.says("HTTP/1.1");
}

#[tokio::test]
async fn a_server_whose_head_http2_forbids_gets_http1() {
    let mock = Http2Mock::start(|_, stream| frame(HEADERS, END_HEADERS, stream, b"\x88\0\x03A b\x01c")).await;
    let (_world, editor) = before(&mock, "").await;
    editor.get(COUNT_PARKS).await.says("HTTP/1.1");
}

#[tokio::test]
async fn a_silent_stream_times_out_on_a_live_connection_that_got_few_pings() {
    let mock = failing_once(|_| Vec::new()).await;
    let (_world, editor) = before(&mock, "outbound.timeout = '13s'").await;
    editor.get(COUNT_PARKS).await.expect_error(504, "UPSTREAM_SLOW");
    assert!((1..10).contains(&mock.pings()), "{}", mock.pings());
}

#[tokio::test]
async fn after_the_last_ping_a_read_still_takes_the_connection() {
    let mock = Http2Mock::start(|_, stream| answer(stream)).await;
    let (_world, editor) = before(&mock, "").await;
    editor.get(COUNT_PARKS).await.expect(200);
    eventually("the last ping", async || mock.pings() == 8).await;
    tokio::time::sleep(Duration::from_secs(3)).await;
    editor.get(COUNT_PARKS).await.expect(200);
    assert_eq!(mock.requests(), [0, 0]);
}

#[tokio::test]
async fn p8_a_connection_with_many_cancelled_requests_takes_no_more() {
    let mock = Http2Mock::start(|number, stream| if number < 10 { Vec::new() } else { answer(stream) }).await;
    let (_world, editor) = before(&mock, "").await;
    let tiles = tokio::spawn(join_all((0..10).map(|_| editor.get(COUNT_PARKS).into_future())));
    eventually("the requests", async || mock.requests().len() == 10).await;
    tiles.abort();
    eventually("their resets", async || mock.resets() == 10).await;
    editor.post(EDIT, "f=json").await.expect(200);
    assert_ne!(mock.requests()[10], 0);
}

#[tokio::test]
async fn p7_a_reply_that_is_reset_midway_does_not_look_whole() {
    let mock =
        Http2Mock::start(|_, stream| [begun(stream, r#"{"features":[{"#), reset(stream, NO_ERROR)].concat()).await;
    let (_world, editor) = before(&mock, "").await;
    assert!(editor.get(COUNT_PARKS).try_send().await.is_err());
}

#[tokio::test]
async fn an_edit_after_a_pause_takes_a_live_connection_and_avoids_a_dead_one() {
    let mock = Http2Mock::start(|_, stream| answer(stream)).await;
    let (_world, editor) = before(&mock, "").await;
    within_three_tries("the connection is kept", async || {
        editor.get(COUNT_PARKS).await.expect(200);
        let pings = mock.pings();
        eventually("a pause", async || mock.pings() >= pings + 3).await;
        editor.post(EDIT, "f=json").await.expect(200);
        matches!(mock.requests()[..], [.., before, after] if before == after)
    })
    .await;
    mock.silence_open_connections();
    // A dead connection announces nothing, so the pause itself is the condition.
    tokio::time::sleep(Duration::from_secs(3)).await;
    editor.post(EDIT, "f=json").await.expect(200);
}

#[tokio::test]
async fn a_read_on_a_connection_that_has_just_died_is_sent_again() {
    let mock = Http2Mock::start(|_, stream| answer(stream)).await;
    let (_world, editor) = before(&mock, "").await;
    editor.get(COUNT_PARKS).await.expect(200);
    mock.silence_open_connections();
    editor.get(COUNT_PARKS).await.expect(200);
    assert_eq!(mock.requests(), [0, 1]);
}

#[tokio::test]
async fn p8_stalled_downloads_hold_up_nobody_and_lose_nothing() {
    const MEBIBYTES: usize = 32;
    let (world, editor) = before_simulator("outbound.max_connections = 200").await;
    let download = sim::Stub { repeat: MEBIBYTES, ..sim::Stub::new("application/json", vec![b'['; 1 << 20]) };
    world.sim.stub("Big/FeatureServer/0/query", download);
    let begin = |_| editor.get("/arcgis/rest/services/Big/FeatureServer/0/query").begin();
    let mut stalled: Vec<_> = join_all((0..12).map(begin)).await.into_iter().map(Result::unwrap).collect();
    editor.post(EDIT, "f=json").await.says("editor");
    assert_eq!(stalled.pop().unwrap().bytes().await.unwrap().len(), MEBIBYTES << 20);
    #[cfg(target_os = "linux")]
    assert!(world.proxy.memory("VmHWM") < 100 << 20);
}

#[tokio::test]
async fn p8_an_upload_that_the_server_does_not_read_holds_up_no_edit() {
    // It grants no more than the first window, of 64 KiB for the whole connection.
    let mock = Http2Mock::start(|_, stream| answer(stream)).await;
    let (_world, editor) = before(&mock, "").await;
    editor.get(COUNT_PARKS).await.expect(200);
    let upload = tokio::spawn(editor.post(EDIT, vec![b'a'; 2 << 20]).try_send());
    eventually("the upload has the first connection", async || {
        editor.post(EDIT, "f=json").await.expect(200);
        mock.requests().last() != Some(&0)
    })
    .await;
    assert!(!upload.is_finished());
}

#[tokio::test]
async fn one_connection_can_serve_several_workers_in_turn() {
    let (world, editor) = launch(start_http2_sim().await, "workers = 4\noutbound.max_connections = 1").await;
    for reply in join_all((0..20).map(|_| editor.get(COUNT_PARKS).into_future())).await {
        reply.has_park_count();
    }
    assert!(world.sim.counts().http2_connections > 1);
}

#[tokio::test]
async fn over_http1_an_edit_after_a_pause_reuses_a_connection_only_if_the_server_keeps_it_longer() {
    let connections_with = async |header: &'static str| {
        let mock = Mock::start(move |_| http_reply(200, &[header], "{}")).await;
        let world = World::before(&mock, "workers = 1").await;
        let editor = world.sign_in("editor").await;
        editor.get(COUNT_PARKS).await.expect(200);
        tokio::time::sleep(Duration::from_secs(3)).await;
        editor.post(EDIT, "f=json").await.expect(200);
        mock.connections()
    };
    let headers = ["Keep-Alive: timeout=60", "Keep-Alive: timeout=3, max=100", "Server: silent"];
    assert_eq!(join_all(headers.map(connections_with)).await, [1, 2, 2]);
}
