//! Whatever arcgate holds for a reader who takes nothing is under a budget and a timeout.

use futures_util::future::{join_all, try_join_all};
use http_body_util::BodyExt;
use sim::Stub;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
};

use crate::support::*;

const MIB: u64 = 1 << 20;
const DESCRIPTION: &str = "/arcgis/rest/services/Large/MapServer";
const DOWNLOAD: &str = "/arcgis/rest/services/Large/MapServer/0/query";

/// With a page that is too long to keep, a script that is kept, a description and a download.
async fn with_large_things(changes: &str, launch: Launch) -> World {
    let sim = start_sim().await;
    sim.stub("Large/MapServer", Stub::new("application/json", format!("{{\"a\":[{}0]}}", "0,".repeat(500_000))));
    sim.stub("Large/MapServer/0/query", Stub { repeat: 64, ..Stub::new("application/json", vec![b'['; 1 << 20]) });
    launch.write("www/page.html", format!("<html><body>{}", "<p>text</p>".repeat(860_000)));
    launch.write("www/app.js", vec![b' '; 7 << 20]);
    World::launch(sim, &format!("frontend.dir = 'www'\n{changes}"), launch).await
}

async fn ask_and_stall(world: &World, browser: &Browser, path: &str) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4 << 10).unwrap();
    let mut socket = socket.connect(world.proxy.address.parse().unwrap()).await.unwrap();
    let request = format!("GET {path} HTTP/1.1\r\nhost: a\r\ncookie: {}\r\n\r\n", browser.cookies());
    socket.write_all(request.as_bytes()).await.unwrap();
    socket
}

async fn status_of(socket: &mut TcpStream) -> u16 {
    let mut start = [0; 12];
    socket.read_exact(&mut start).await.unwrap();
    str::from_utf8(&start[9..]).unwrap().parse().unwrap()
}

#[tokio::test]
async fn p8_one_persons_stalled_readers_get_half_of_the_memory_and_a_second_person_is_served() {
    let limits = "limits = { max_reply_memory = '16MiB', request_timeout = '2s' }";
    for path in ["/page.html", "/app.js", DOWNLOAD] {
        let world = with_large_things(limits, Launch::default()).await;
        let (editor, planner) = (world.sign_in("editor").await, world.sign_in("planner").await);
        let whole = planner.get(path).await.expect(200).body;
        let mut stalled = join_all((0..80).map(|_| ask_and_stall(&world, &editor, path))).await;
        let statuses = join_all(stalled.iter_mut().map(status_of)).await;
        let served = statuses.iter().filter(|status| **status == 200).count();
        assert!(
            (4..=64).contains(&served) && statuses.iter().all(|it| matches!(it, 200 | 503)),
            "{path}: {statuses:?}"
        );
        world.proxy.log_line(&["user=editor", "ARCGATE_NO_ROOM", "limits.max_reply_memory"]).await;
        assert!(planner.get(path).await.body == whole, "{path}");
        editor.get(COUNT_PARKS).await.has_park_count();
        drop(stalled);
        eventually("the memory is given back", async || editor.get(path).await.body == whole).await;
    }
}

#[tokio::test]
async fn an_edit_is_not_sent_unless_its_reply_has_room() {
    let world =
        with_large_things("limits = { max_reply_memory = '16MiB', request_timeout = '2s' }", Launch::default()).await;
    let editor = world.sign_in("editor").await;
    let mut stalled = join_all((0..30).map(|_| ask_and_stall(&world, &editor, DOWNLOAD))).await;
    join_all(stalled.iter_mut().map(status_of)).await;
    editor.post(&format!("{ECHO}/applyEdits"), "a").await.expect_error(503, "NO_ROOM");
    assert_eq!(world.sim.counts().writes, 0);
}

#[tokio::test]
async fn p8_silent_streams_and_unanswered_edits_hold_no_memory() {
    let app = Mock::start(|request| match request.target() {
        "/events" => {
            let head = "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n";
            format!("{head}8000\r\n{}\r\n", "a".repeat(0x8000)).into()
        }
        _ => b"HTTP/1.1 ".into(),
    })
    .await;
    let changes = format!("limits.max_reply_memory = '16MiB'\nfrontend.upstream = '{}'", app.origin);
    let world = World::start(&changes).await;
    let editor = world.sign_in("editor").await;
    // A person's share is enough for 21 replies that are moving.
    let _edits: tokio::task::JoinSet<_> = (0..30).map(|_| editor.post("/edit", "a").into_future()).collect();
    let streams = (0..30).map(|_| async {
        let (mut stream, mut length) = (editor.get("/events").begin().await.unwrap(), 0);
        while length < 0x8000 {
            length += stream.chunk().await.unwrap().unwrap().len();
        }
        stream
    });
    let _streams = join_all(streams).await;
    eventually("all edits arrive", async || app.received().len() == 60).await;
    editor.post(&format!("{ECHO}/applyEdits"), "a").await.expect(200);
}

#[tokio::test]
async fn the_reply_to_a_write_goes_out_even_if_the_memory_has_run_out_since() {
    let limits = "limits = { max_reply_memory = '16MiB', request_timeout = '2s' }";
    let world = with_large_things(limits, Launch::default()).await;
    world.sim.stub("Large/FeatureServer/applyEdits", Stub::new("application/json", vec![b'['; 1 << 20]));
    let editor = world.sign_in("editor").await;
    let gate = world.sim.hold_service_calls();
    let edit = tokio::spawn(editor.post("/arcgis/rest/services/Large/FeatureServer/applyEdits", "a").into_future());
    world.sim.wait_for(|counts| counts.service_calls == 1).await;
    let mut stalled = join_all((0..70).map(|_| ask_and_stall(&world, &editor, "/app.js"))).await;
    assert!(join_all(stalled.iter_mut().map(status_of)).await.contains(&503));
    drop(gate);
    assert_eq!(edit.await.unwrap().expect(200).body.len(), 1 << 20);
}

#[tokio::test]
async fn p7_an_http2_stream_that_is_not_read_is_reset_while_its_connection_goes_on() {
    let authority = Authority::new();
    let world = with_large_things("limits.send_timeout = '2s'", Launch::default().with_tls(&authority)).await;
    let editor = world.proxy.browser().trusting(&authority).signed_in("editor").await;
    // No window is ever opened further, so each reply stops after its first kilobyte.
    let (mut client, connection) = h2::client::Builder::new()
        .initial_window_size(1000)
        .handshake::<_, bytes::Bytes>(connect_h2(&world, &authority).await.unwrap())
        .await
        .unwrap();
    tokio::spawn(connection);
    let streams = [DESCRIPTION, DOWNLOAD, "/app.js", "/page.html"].map(|path| {
        let reply = client.send_request(h2_get(&editor, path).map(drop), true).unwrap().0;
        async move {
            let mut body = reply.await.unwrap().into_body();
            while body.data().await.expect("the reply is not whole").is_ok() {}
        }
    });
    tokio::time::timeout(MAX_WAIT, join_all(streams)).await.expect("each stream is reset");
    let reply = client.send_request(h2_get(&editor, COUNT_PARKS).map(drop), true).unwrap().0;
    assert_eq!(reply.await.unwrap().status(), 200);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn stalled_http2_readers_of_a_description_hold_no_more_than_their_share() {
    let authority = Authority::new();
    let changes = "limits = { max_reply_memory = '32MiB', request_timeout = '2s' }";
    let world = with_large_things(changes, Launch::default().with_tls(&authority)).await;
    let editor = world.proxy.browser().trusting(&authority).signed_in("editor").await;
    let mut client = h2_client(&world, &authority).await;
    client.send_request(h2_get(&editor, DESCRIPTION)).await.unwrap().collect().await.unwrap();
    let before = world.proxy.memory("VmHWM");
    let mut client = h2_client_with_window(&world, &authority, 1).await;
    let _stalled = try_join_all((0..100).map(|_| client.send_request(h2_get(&editor, DESCRIPTION)))).await.unwrap();
    let added = (world.proxy.memory("VmHWM") - before) / MIB;
    assert!(added < 60, "{added} MiB");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn reloads_give_stalled_readers_of_files_no_more_memory() {
    let world = with_large_things("", Launch::default()).await;
    let (editor, mut stalled) = (world.sign_in("editor").await, Vec::new());
    std::fs::File::create(world.proxy.launch.path("www/a.png")).unwrap().set_len(8 * MIB).unwrap();
    let before = world.proxy.memory("VmRSS");
    for _ in 0..30 {
        assert_eq!(status_of(stalled.push_mut(ask_and_stall(&world, &editor, "/a.png").await)).await, 200);
        world.reload("frontend.dir = 'www'").await;
    }
    let added = world.proxy.memory("VmRSS").saturating_sub(before) / MIB;
    assert!(added < 150, "{added} MiB");
}
