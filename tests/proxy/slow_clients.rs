//! Slow readers lose nothing, and slow senders are judged when their body has arrived.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::Incoming;
use sim::Stub;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
    time::sleep,
};

use crate::support::*;

const DOWNLOAD: &str = "/arcgis/rest/services/Big/MapServer/0/query";
const LENGTH: usize = 9 << 20;

fn offer_download(world: &World) {
    world.sim.stub("Big/MapServer/0/query", Stub { repeat: 9, ..Stub::new("application/json", vec![b'['; 1 << 20]) });
}

/// With windows as wide as a browser's, over a link of 2 MiB a second.
async fn download_over_slow_link(world: &World, authority: &Authority, browser: &Browser) -> Incoming {
    let (near, far) = tokio::io::duplex(16 << 10);
    let (mut from_proxy, mut to_proxy) = tokio::io::split(connect_h2(world, authority).await.unwrap());
    let (mut from_client, mut to_client) = tokio::io::split(far);
    tokio::spawn(async move {
        let down = async {
            let mut chunk = [0; 16 << 10];
            while let length @ 1.. = from_proxy.read(&mut chunk).await? {
                to_client.write_all(&chunk[..length]).await?;
                // The link's pace is the stimulus.
                sleep(Duration::from_micros(length as u64 / 2)).await;
            }
            to_client.shutdown().await
        };
        tokio::try_join!(down, tokio::io::copy(&mut from_client, &mut to_proxy))
    });
    let mut builder = hyper::client::conn::http2::Builder::new(hyper_util::rt::TokioExecutor::new());
    builder.initial_stream_window_size(6 << 20).initial_connection_window_size(15 << 20);
    let (mut client, connection) = builder.handshake(hyper_util::rt::TokioIo::new(near)).await.unwrap();
    tokio::spawn(connection);
    client.send_request(h2_get(browser, DOWNLOAD)).await.unwrap().into_body()
}

#[tokio::test]
async fn p7_a_slow_http2_reader_gets_the_end_of_a_download() {
    let authority = Authority::new();
    let (world, editor) = secure_listener(&authority, "limits.request_timeout = '1s'").await;
    offer_download(&world);
    let body = download_over_slow_link(&world, &authority, &editor).await;
    assert_eq!(body.collect().await.unwrap().to_bytes().len(), LENGTH);
}

#[cfg(unix)]
#[tokio::test]
async fn p7_an_http2_download_outlasts_sigterm() {
    let authority = Authority::new();
    let (mut world, editor) = secure_listener(&authority, "shutdown.timeout = '1m'").await;
    offer_download(&world);
    let body = download_over_slow_link(&world, &authority, &editor).await;
    drop(editor);
    world.proxy.signal("TERM");
    assert_eq!(body.collect().await.unwrap().to_bytes().len(), LENGTH);
    assert!(world.proxy.exit().await.success() && !world.proxy.log().contains("cut"), "{}", world.proxy.log());
}

/// The system would announce room only after a megabyte or more had been read.
#[tokio::test]
async fn p7_a_reader_that_takes_little_within_send_timeout_is_not_cut_off() {
    let world = World::start("limits.send_timeout = '3s'").await;
    offer_download(&world);
    let request = format!(
        "GET {DOWNLOAD} HTTP/1.1\r\nhost: a\r\nconnection: close\r\ncookie: {}\r\n\r\n",
        world.sign_in("editor").await.cookies()
    );
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(64 << 10).unwrap();
    let mut socket = socket.connect(world.proxy.address.parse().unwrap()).await.unwrap();
    socket.write_all(request.as_bytes()).await.unwrap();
    let mut received = vec![0; 1 << 20];
    for chunk in received.chunks_mut(16 << 10) {
        socket.read_exact(chunk).await.unwrap();
        // The reader's pace is the stimulus: the megabyte takes twice `send_timeout`.
        sleep(Duration::from_millis(100)).await;
    }
    socket.read_to_end(&mut received).await.unwrap();
    assert!(received.len() > LENGTH);
}

/// Returns once arcgate has let the sender in and waits for the body.
async fn begin_edit(world: &World, browser: &Browser) -> TcpStream {
    let mut socket = TcpStream::connect(&world.proxy.address).await.unwrap();
    let head = post_head(browser, "content-length: 4\r\nexpect: 100-continue\r\nconnection: close");
    socket.write_all(head.as_bytes()).await.unwrap();
    socket.read_exact(&mut [0; b"HTTP/1.1 100 Continue\r\n\r\n".len()]).await.unwrap();
    socket
}

async fn finish_edit(mut socket: TcpStream) -> String {
    let mut reply = String::new();
    socket.write_all(b"edit").await.unwrap();
    socket.read_to_string(&mut reply).await.unwrap();
    reply[9..12].into()
}

#[tokio::test]
async fn an_edit_whose_body_ends_after_a_revocation_is_not_sent() {
    let server = Mock::agreeable().await;
    let world = World::before(&server, "").await;
    let editor = world.sign_in("editor").await;
    let edit = begin_edit(&world, &editor).await;
    assert!(world.proxy.launch.run(&["sessions", "revoke", "--user", "editor"]).await.succeeded);
    eventually("the proxy hears of it", async || editor.get("/_auth/session").await.status == 401).await;
    assert_eq!((finish_edit(edit).await, server.received().len()), ("401".into(), 0));
}

#[cfg(unix)]
#[tokio::test]
async fn an_edit_under_way_at_a_reload_goes_on_unless_its_sender_is_no_longer_allowed() {
    let world = World::start("").await;
    let editors = begin_edit(&world, &world.sign_in("editor").await).await;
    let planners = begin_edit(&world, &world.sign_in("planner").await).await;
    world.reload("routes.gis.allow.users = ['editor']").await;
    assert_eq!([finish_edit(editors).await, finish_edit(planners).await], ["200", "403"]);
}

#[cfg(unix)]
#[tokio::test]
async fn an_edit_under_way_at_a_reload_is_routed_and_judged_as_a_new_one() {
    let inner = |more: &str| {
        let service = "rest/services/Echo";
        format!(
            "routes.inner = {{ path = '/arcgis/{service}', upstream = '{{server}}/{service}', federated = false, {more} }}"
        )
    };
    let cases = [
        (inner("allow.users = ['planner']"), "403"),
        (inner("read_only = true"), "403"),
        (inner("credential = 'none'"), "503"),
        ("routes.gis.path = '/elsewhere'".into(), "404"),
        ("routes.gis.path = '/elsewhere'\nfrontend.upstream = '{app}'".into(), "404"),
        ("routes.gis.upstream = '{server}/rest/services/Public'".into(), "503"),
        ("routes.gis.upstream = '{federated}'".into(), "503"),
        (inner("allow.users = ['editor']"), "200"),
    ];
    let world = World::start("").await;
    let editor = world.sign_in("editor").await;
    for (settings, status) in cases {
        world.reload("").await;
        let edit = begin_edit(&world, &editor).await;
        world.reload(&settings).await;
        assert_eq!(finish_edit(edit).await, status, "{settings}");
        assert_eq!(world.sim.counts().writes, usize::from(status == "200"), "{settings}");
    }
}

#[cfg(unix)]
#[tokio::test]
async fn an_edit_under_way_is_not_sent_with_a_key_that_a_reload_has_replaced() {
    let with_key = |key| {
        format!(
            "routes.gis = {{ credential = 'a', read_only = false }}\ncredentials.a = {{ kind = 'api_key', key = '{key}' }}"
        )
    };
    let world = World::start(&with_key("old")).await;
    let edit = begin_edit(&world, &world.sign_in("editor").await).await;
    world.reload(&with_key("new")).await;
    assert_eq!((finish_edit(edit).await, world.sim.counts().service_calls), ("503".into(), 0));
}

#[cfg(unix)]
#[tokio::test]
async fn a_reload_that_shuts_someone_out_stops_their_reads_but_not_the_reply_to_their_edit() {
    let world = World::start("").await;
    world.sim.stub("Big/MapServer/0/query", Stub { repeat: 64, ..Stub::new("application/json", vec![b'['; 1 << 20]) });
    let (editor, planner) = (world.sign_in("editor").await, world.sign_in("planner").await);
    let (allowed, shut_out) =
        (editor.get(DOWNLOAD).begin().await.unwrap(), planner.get(DOWNLOAD).begin().await.unwrap());
    let gate = world.sim.hold_service_calls();
    let read = tokio::spawn(planner.get(COUNT_PARKS).into_future());
    let edit = tokio::spawn(planner.post(&format!("{ECHO}/applyEdits"), "a").into_future());
    world.sim.wait_for(|counts| counts.service_calls == 4).await;
    world.reload("routes.gis.allow.users = ['editor']").await;
    drop(gate);
    read.await.unwrap().expect_error(403, "NOT_ADMITTED");
    edit.await.unwrap().expect(200);
    assert_eq!((allowed.bytes().await.unwrap().len(), shut_out.bytes().await.is_err()), (64 << 20, true));
    world.proxy.log_line(&["user=planner", "A reload took away access"]).await;
}

#[tokio::test]
async fn a_token_that_expires_during_an_upload_is_not_sent() {
    let world = World::start("").await;
    world.sim.switch(|switches| switches.token_lifetime = Duration::from_secs(3));
    let edit = begin_edit(&world, &world.sign_in("editor").await).await;
    world.sim.switch(|switches| switches.token_lifetime = Duration::from_mins(30));
    // Only time makes a token expire in arcgate's eyes.
    sleep(Duration::from_secs(3)).await;
    assert_eq!((finish_edit(edit).await, world.sim.counts().service_calls), ("200".into(), 1));
}

#[tokio::test]
async fn a_request_that_waited_for_a_connection_is_not_sent_after_its_session_ended() {
    let world = World::start("outbound.max_connections = 2").await;
    let (editor, gate) = (world.sign_in("editor").await, world.sim.hold_service_calls());
    let first = tokio::spawn(editor.get(COUNT_PARKS).into_future());
    world.sim.wait_for(|counts| counts.service_calls == 1).await;
    let second = tokio::spawn(finish_edit(begin_edit(&world, &editor).await));
    editor.copy().post("/_auth/logout", "").await.expect(200);
    drop((gate, first));
    assert_eq!((second.await.unwrap(), world.sim.counts().service_calls), ("401".into(), 1));
}
