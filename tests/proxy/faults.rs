//! Whatever fails leaves a line that names the cause.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
};

use crate::support::*;

const MONITORED: &str = "monitoring.listen = '127.0.0.1:0'";

async fn store_is_up(world: &World) -> bool {
    world.proxy.monitoring().await.get("/metrics").await.text().contains("arcgate_store_up 1")
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn p9_a_full_disk_under_the_store_is_named_and_shows_until_it_is_mended() {
    let world = World::with_prelude("trap '' XFSZ", MONITORED).await;
    let editor = world.sign_in("editor").await;
    world.proxy.limit_file_size("1");
    world.proxy.browser().sign_in("planner").await.expect_error(503, "STORE_UNAVAILABLE");
    world.proxy.log_line(&["WARN", "session store", "disk under data_dir"]).await;
    editor.get(COUNT_PARKS).await.has_park_count();
    assert!(!store_is_up(&world).await);

    world.proxy.limit_file_size("unlimited");
    eventually("the store is up without a further sign-in", async || store_is_up(&world).await).await;
}

#[tokio::test]
async fn p9_a_damaged_database_is_named() {
    let world = World::start(MONITORED).await;
    let damage = "PRAGMA writable_schema = ON;
        UPDATE sqlite_schema SET rootpage = (SELECT rootpage FROM sqlite_schema WHERE name = 'deletions')
        WHERE name = 'entries_by_expiry';
        PRAGMA schema_version = 99;";
    world.proxy.launch.database().execute_batch(damage).unwrap();
    world.proxy.browser().sign_in("planner").await.expect_error(503, "STORE_UNAVAILABLE");
    world.proxy.log_line(&["WARN", "malformed", "restore sessions.db"]).await;
    assert!(!store_is_up(&world).await);
}

#[cfg(unix)]
#[tokio::test]
async fn p9_a_deleted_database_is_named() {
    let world = World::start(MONITORED).await;
    std::fs::remove_dir_all(world.proxy.launch.path("data")).unwrap();
    world.proxy.log_line(&["sessions.db is gone"]).await;
    eventually("the store counts as down", async || !store_is_up(&world).await).await;
}

#[tokio::test]
async fn p9_a_request_that_cannot_be_read_has_its_line() {
    let world = World::start("").await;
    for (target, status) in [("a".repeat(70_000), "status=414"), ("where=a<1".into(), "status=400")] {
        let mut socket = tokio::net::TcpStream::connect(&world.proxy.address).await.unwrap();
        socket.write_all(format!("GET /?{target} HTTP/1.1\r\nhost: a\r\n\r\n").as_bytes()).await.unwrap();
        world.proxy.log_line(&[status, "cannot be read"]).await;
    }
}

#[tokio::test]
async fn p9_a_lost_sealing_key_is_named_at_the_start_and_restoring_it_brings_sessions_back() {
    let mut world = World::start("").await;
    let (editor, launch) = (world.sign_in("editor").await, world.proxy.launch.clone());
    world.proxy.kill().await;
    std::fs::rename(launch.path("data/sealing.key"), launch.path("backup")).unwrap();
    launch.start().await.log_line(&["WARN", "sealing.key", "restore that file"]).await;

    std::fs::rename(launch.path("backup"), launch.path("data/sealing.key")).unwrap();
    let restored = launch.start().await;
    editor.at(restored.url()).get(COUNT_PARKS).await.has_park_count();
    assert!(!restored.log().contains("WARN"));
}

#[tokio::test]
async fn p9_a_reply_that_breaks_off_says_so_in_its_line() {
    let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let world = World::start(&format!("routes.gis.upstream = 'http://{}/arcgis'", server.local_addr().unwrap())).await;
    let editor = world.sign_in("editor").await;
    for leaves in ["upstream", "client"] {
        let begin = async {
            let mut socket = server.accept().await.unwrap().0;
            assert!(socket.read(&mut [0; 4096]).await.unwrap() > 0);
            socket.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 99\r\n\r\n{\"features\":[").await.map(|()| socket)
        };
        let (reply, socket) = tokio::join!(editor.get(COUNT_PARKS).header("x-request-id", leaves).begin(), begin);
        if leaves == "upstream" {
            drop(socket);
            assert!(reply.unwrap().bytes().await.is_err());
        } else {
            drop(reply);
        }
        let line = world.proxy.log_line(&[&format!("request id={leaves}")]).await;
        assert!(
            line.contains(&format!("cut_off={leaves}")) && line.contains("UPSTREAM_BROKEN") == (leaves == "upstream"),
            "{line}"
        );
    }
    world.proxy.log_line(&["WARN", "broke off", "cause="]).await;
}

#[cfg(unix)]
#[tokio::test]
async fn p9_edits_that_shutdown_cuts_off_have_their_lines_on_every_worker() {
    let mut world = World::start("shutdown.timeout = '1s'").await;
    let (editor, _gate) = (world.sign_in("editor").await, world.sim.hold_service_calls());
    let _edits = [(); 4].map(|()| tokio::spawn(editor.post(&format!("{ECHO}/applyEdits"), "a").try_send()));
    world.sim.wait_for(|counts| counts.service_calls == 4).await;
    world.proxy.signal("TERM");
    world.proxy.exit().await;
    let is_cut_edit = |line: &&str| {
        ["user=editor", "applyedits", "ARCGATE_SHUTDOWN", "unknown"].iter().all(|word| line.contains(word))
    };
    assert_eq!(world.proxy.log().lines().filter(is_cut_edit).count(), 4, "{}", world.proxy.log());
}

/// Makes the kernel drop whatever arrives, as if this end's cable had been pulled.
#[cfg(target_os = "linux")]
fn vanish(socket: &tokio::net::TcpStream) {
    socket2::SockRef::from(socket).attach_filter(&[socket2::SockFilter::new(6, 0, 0, 0)]).unwrap();
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_server_that_vanishes_with_a_request_unacknowledged_costs_that_request_alone() {
    let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let upstream = format!("routes.gis.upstream = 'http://{}/arcgis'", server.local_addr().unwrap());
    let world = World::start(&format!("{upstream}\noutbound.timeout = '3s'\nworkers = 1")).await;
    let editor = world.sign_in("editor").await;
    let answer_once = async || {
        let mut socket = server.accept().await.unwrap().0;
        assert!(socket.read(&mut [0; 4096]).await.unwrap() > 0);
        socket.write_all(&http_reply(200, &[], "{}")).await.map(|()| socket).unwrap()
    };
    let (_, socket) = tokio::join!(editor.get(COUNT_PARKS), answer_once());
    vanish(&socket);
    editor.get(COUNT_PARKS).await.expect_error(504, "UPSTREAM_SLOW");
    tokio::join!(editor.get(COUNT_PARKS), answer_once()).0.expect(200);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn clients_that_vanish_give_their_connections_back() {
    let authority = Authority::new();
    let limits = "limits = { request_timeout = '2s', send_timeout = '2s' }";
    let (world, editor) = secure_listener(&authority, &format!("{MONITORED}\n{limits}")).await;
    world.sim.stub(
        "Big/MapServer/0/query",
        sim::Stub { repeat: 64, ..sim::Stub::new("application/json", vec![b'['; 1 << 20]) },
    );
    let mut held = Vec::new();
    for path in [COUNT_PARKS, "/arcgis/rest/services/Big/MapServer/0/query"] {
        let socket = connect_h2(&world, &authority).await.unwrap();
        let copy = socket2::SockRef::from(socket.get_ref().0).try_clone().unwrap();
        let handshake = hyper::client::conn::http2::handshake(
            hyper_util::rt::TokioExecutor::new(),
            hyper_util::rt::TokioIo::new(socket),
        );
        let (mut client, connection) = handshake.await.unwrap();
        tokio::spawn(connection);
        let reply = client.send_request(h2_get(&editor, path)).await.unwrap();
        vanish(&tokio::net::TcpStream::from_std(copy.into()).unwrap());
        held.push((client, reply));
    }
    let monitoring = world.proxy.monitoring().await;
    eventually("none is open", async || monitoring.get("/metrics").await.text().contains("arcgate_connections 0"))
        .await;
}

#[tokio::test]
async fn headers_that_browsers_accept_are_dropped_unless_they_frame_the_reply() {
    const HEADERS: [(&str, u16); 8] = [
        ("X-Bad : 1", 200),
        ("X Bad: 1", 200),
        ("X-Bad: 1\r\n\t2", 200),
        ("X-Bad", 200),
        ("Content-Length : 2", 502),
        ("Transfer-Encoding:\r\n chunked", 502),
        ("X-Bad: 1\r\n Transfer-Encoding: chunked", 502),
        ("Content Encoding: gzip\r\nContent-Encoding : gzip", 502),
    ];
    let number = |request: &Received| request.target().rsplit('=').next().unwrap().parse::<usize>().unwrap();
    let server = Mock::start(move |request| http_reply(200, &[HEADERS[number(request)].0, "x-good: 1"], "{}")).await;
    let world = World::before(&server, "").await;
    let editor = world.sign_in("editor").await;
    for (number, (header, status)) in HEADERS.into_iter().enumerate() {
        let reply = editor.get(&format!("{PARKS}/query?n={number}")).await;
        assert_eq!(
            (reply.status, reply.header("x-bad"), reply.header("x-good") == "1"),
            (status, "", status == 200),
            "{header}"
        );
    }
}
