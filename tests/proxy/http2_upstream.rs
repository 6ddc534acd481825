//! HTTP/2 to an upstream: sharing a connection, and what is sent again (P4).

use std::{collections::BTreeSet, time::Duration};

use futures_util::future::{join_all, try_join_all};
use tokio::{io::AsyncWriteExt, net::TcpStream, task::JoinSet};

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

/// The first request gets an answer, which opens the connection to writes. The second gets `fault`.
async fn failing_once(fault: fn(u32) -> Vec<u8>, changes: &str) -> (Http2Mock, World, Browser) {
    let mock = Http2Mock::start(move |number, stream| if number == 1 { fault(stream) } else { answer(stream) }).await;
    let (world, editor) = before(&mock, changes).await;
    editor.get(COUNT_PARKS).await.says("HTTP/2");
    (mock, world, editor)
}

#[tokio::test]
async fn a_first_view_shares_few_connections_and_other_requests_do_not_queue() {
    for (path, connections) in [(TILE, 1..=4), (COUNT_PARKS, 17..=50)] {
        let mock = Http2Mock::start(|_, _| Vec::new()).await;
        let (world, editor) = before(&mock, "").await;
        // Written at once, because a view that trickles in over a busy machine is rightly taken for a slow one.
        let request = format!("GET {path} HTTP/1.1\r\nhost: a\r\ncookie: {}\r\n\r\n", editor.cookies());
        let mut sockets = try_join_all((0..100).map(|_| TcpStream::connect(&world.proxy.address))).await.unwrap();
        try_join_all(sockets.iter_mut().map(|socket| socket.write_all(request.as_bytes()))).await.unwrap();
        eventually("the requests", async || mock.requests().len() == 100).await;
        let used = BTreeSet::from_iter(mock.requests()).len();
        assert!(connections.contains(&used), "{path}: {used}");
    }
}

#[tokio::test]
async fn p8_nobody_queues_behind_another_persons_tiles() {
    let mock = Http2Mock::start(|number, stream| if number < 20 { Vec::new() } else { answer(stream) }).await;
    let (world, editor) = before(&mock, "").await;
    let planner = world.sign_in("planner").await;
    let _view = JoinSet::from_iter((0..20).map(|_| editor.get(TILE).into_future()));
    eventually("the tiles", async || mock.requests().len() == 20).await;
    planner.get(TILE).await.expect(200);
    let requests = mock.requests();
    assert!(requests.iter().filter(|connection| **connection == requests[20]).count() <= 6, "{requests:?}");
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
        let (mock, _world, editor) = failing_once(fault, "").await;
        editor.post(EDIT, "f=json").await.expect(200);
        assert!(mock.requests().len() >= 2);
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
        let (mock, _world, editor) = failing_once(fault, "").await;
        editor.post(EDIT, "f=json").await.expect_error(502, "OUTCOME_UNKNOWN");
        assert_eq!(mock.requests().len(), 2);
        let (_mock, _world, editor) = failing_once(fault, "").await;
        editor.get(COUNT_PARKS).await.says("HTTP/1.1");
    }
}

#[tokio::test]
async fn a_request_that_is_refused_twice_goes_by_http1() {
    let mock = Http2Mock::start(|_, stream| reset(stream, REFUSED_STREAM)).await;
    let (_world, editor) = before(&mock, "").await;
    editor.get(COUNT_PARKS).await.says("HTTP/1.1");
    assert_eq!(mock.requests().len(), 2);
}

#[tokio::test]
async fn a_server_that_demands_http1_gets_it_from_then_on() {
    let mock = Http2Mock::start(|_, stream| reset(stream, HTTP_1_1_REQUIRED)).await;
    let (world, editor) = before(&mock, "").await;
    editor.get(COUNT_PARKS).await.says("HTTP/1.1");
    editor.post(EDIT, "f=json").await.says("HTTP/1.1");
    assert_eq!(mock.requests().len(), 1);
    world.proxy.log_line(&["HTTP/2 fails with this server", "requires HTTP/1.1"]).await;

    let (_world, editor) = before(&mock, "").await;
    editor.post(EDIT, "f=json").await.says("HTTP/1.1");

    // Only as a GOAWAY does the demand prove that nothing was processed.
    let (_mock, _world, editor) = failing_once(|stream| reset(stream, HTTP_1_1_REQUIRED), "").await;
    editor.post(EDIT, "f=json").await.expect_error(502, "OUTCOME_UNKNOWN");
    let (_mock, _world, editor) = failing_once(|_| go_away(1, HTTP_1_1_REQUIRED), "").await;
    editor.post(EDIT, "f=json").await.says("HTTP/1.1");
}

#[tokio::test]
async fn a_server_whose_head_http2_forbids_gets_http1() {
    let mock = Http2Mock::start(|_, stream| frame(HEADERS, END_HEADERS, stream, b"\x88\0\x03A b\x01c")).await;
    let (_world, editor) = before(&mock, "").await;
    editor.get(COUNT_PARKS).await.says("HTTP/1.1");
}

#[tokio::test]
async fn a_silent_stream_times_out_on_a_live_connection() {
    for silence in [|_| Vec::new(), |stream| begun(stream, "{")] {
        let (mock, _world, editor) = failing_once(silence, "outbound.timeout = '3s'").await;
        editor.get(COUNT_PARKS).await.expect_error(504, "UPSTREAM_SLOW");
        assert!(mock.pings() > 0);
    }
}

#[tokio::test]
async fn p8_cancelled_requests_are_never_reset_and_their_connection_closes_after_its_last_wanted_reply() {
    let mock = Http2Mock::start(|number, stream| if number < 4 { Vec::new() } else { answer(stream) }).await;
    let (_world, editor) = before(&mock, "").await;
    let [wanted, cancelled] =
        [1, 3].map(|count| JoinSet::from_iter((0..count).map(|_| editor.get(TILE).into_future())));
    eventually("the requests", async || mock.requests().len() == 4).await;
    drop(cancelled);
    editor.post(EDIT, "f=json").await.expect(200);
    let pings = mock.pings();
    eventually("the connection outlasts them", async || mock.pings() >= pings + 2).await;
    editor.get(TILE).await.expect(200);
    assert_eq!((mock.closed(), mock.requests().last() == Some(&0)), (0, false));
    drop(wanted);
    eventually("it closes", async || mock.closed() > 0).await;
    assert_eq!(mock.resets(), 0);
}

#[tokio::test]
async fn p8_stalled_readers_of_tiny_frames_cost_nobody_their_connection() {
    // The mock heeds no window, so this is all that one allows.
    const LENGTH: usize = 500_000;
    let mock = Http2Mock::start(|_, stream| {
        let frames = frame(DATA, 0, stream, b"[[").repeat(LENGTH / 2);
        [frame(HEADERS, END_HEADERS, stream, b"\x88"), frames, frame(DATA, END_STREAM, stream, b"")].concat()
    })
    .await;
    let authority = Authority::new();
    let launch = Launch::default().trusting(&COMMON_AUTHORITY).with_tls(&authority);
    let changes = format!("workers = 1\nroutes.gis.upstream = '{}/arcgis'", mock.origin);
    let world = World::launch(start_sim().await, &changes, launch).await;
    let editor = world.proxy.browser().trusting(&authority).signed_in("editor").await;
    let mut client = h2_client_with_window(&world, &authority, 1).await;
    let stalled = try_join_all((0..2).map(|_| client.send_request(h2_get(&editor, COUNT_PARKS)))).await.unwrap();
    assert_eq!(editor.get(COUNT_PARKS).await.body.len(), LENGTH);
    assert_eq!((mock.closed(), mock.requests().len(), stalled.len()), (0, 3, 2));
    #[cfg(target_os = "linux")]
    assert!(world.proxy.memory("VmHWM") < 80 << 20);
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
        editor.post(EDIT, "f=json").await.expect(200).text().contains("HTTP/2")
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
    editor.get(COUNT_PARKS).await.says("HTTP/1.1");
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
async fn a_long_body_goes_by_http1_and_a_write_never_beside_another_stream() {
    let (mock, _world, editor) = failing_once(|_| Vec::new(), "").await;
    editor.post(COUNT_PARKS, vec![b'a'; 2 << 20]).await.says("HTTP/1.1");
    let _slow = JoinSet::from_iter([editor.get(COUNT_PARKS).into_future()]);
    eventually("the slow read", async || mock.requests().len() == 2).await;
    editor.post(EDIT, "f=json").await.says("HTTP/1.1");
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
        // The pause is what is tested.
        tokio::time::sleep(Duration::from_secs(3)).await;
        editor.post(EDIT, "f=json").await.expect(200);
        mock.connections()
    };
    let headers = ["Keep-Alive: timeout=60", "Keep-Alive: timeout=3, max=100", "Server: silent"];
    assert_eq!(join_all(headers.map(connections_with)).await, [1, 2, 2]);
}
