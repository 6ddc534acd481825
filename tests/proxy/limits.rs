//! Slow, large and hostile clients and replies each fail alone.

use std::io::Write;

use sim::{Fault, Stub};
use tokio::{io::AsyncWriteExt, net::TcpStream};

use crate::support::*;

const MIB: u64 = 1 << 20;

#[tokio::test]
async fn s13_oversized_requests_are_refused_and_the_refusal_arrives() {
    let world = World::start("limits.max_body = '2MiB'").await;
    let editor = world.sign_in("editor").await;
    let too_much = "a".repeat(3 << 20);
    let requests = [
        (post_head(&editor, "content-length: 2097153\r\nexpect: 100-continue"), "413"),
        (post_head(&editor, "content-length: 3145728") + &too_much, "413"),
        (post_head(&editor, "transfer-encoding: chunked") + "300000\r\n" + &too_much, "413"),
        (format!("GET /arcgis?{} HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n", &too_much[..62_000]), "414"),
        (format!("GET /arcgis HTTP/1.1\r\nhost: a\r\nx-long: {}\r\n\r\n", &too_much[..100_000]), "431"),
    ];
    for (request, status) in requests {
        assert_eq!(&raw(&world.proxy.address, request).await[9..12], status);
    }
    assert_eq!(world.sim.counts().service_calls, 0);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn s13_under_a_memory_cap_stalls_and_bombs_harm_nobody_else() {
    let mut member = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    member.write_all(&vec![b'x'; 4 << 20]).unwrap();
    let bomb = member.finish().unwrap().repeat(1024);
    let world =
        World::with_prelude("ulimit -d 1300000", "limits = { request_timeout = '5s', send_timeout = '5s' }").await;
    let (editor, address) = (world.sign_in("editor").await, &world.proxy.address);
    for path in ["Bomb/MapServer/0/query", "Bomb/MapServer"] {
        world.sim.stub(path, Stub::new("application/json", bomb.clone()).header("content-encoding", "gzip"));
    }
    world
        .sim
        .stub("Huge/MapServer/0/query", Stub { repeat: 4096, ..Stub::new("application/json", vec![b'['; 1 << 20]) });
    editor.get(COUNT_PARKS).await.has_park_count();
    let before = world.proxy.memory("VmHWM");

    let mut never_reading = Vec::new();
    for path in ["Huge/MapServer/0/query", "Bomb/MapServer"] {
        let mut socket = TcpStream::connect(address).await.unwrap();
        socket
            .write_all(
                format!("GET /arcgis/rest/services/{path} HTTP/1.1\r\nhost: a\r\ncookie: {}\r\n\r\n", editor.cookies())
                    .as_bytes(),
            )
            .await
            .unwrap();
        never_reading.push(socket);
    }
    let (stalled_head, stalled_body, data, other) = tokio::join!(
        raw(address, "GET /arcgis HTTP/1.1\r\nhost"),
        raw(address, post_head(&editor, "content-length: 10") + "abc"),
        editor.get("/arcgis/rest/services/Bomb/MapServer/0/query"),
        editor.get(COUNT_PARKS),
    );
    assert!(stalled_head.is_empty() && stalled_body.starts_with("HTTP/1.1 408"), "{stalled_body}");
    assert!(data.body == bomb && other.status == 200);
    for socket in &mut never_reading {
        eventually("the reader is cut off", async || socket.write_all(b" ").await.is_err()).await;
    }
    assert!(world.proxy.memory("VmHWM") < before + 32 * MIB, "{before} became {}", world.proxy.memory("VmHWM"));
}

#[cfg(unix)]
#[tokio::test]
async fn a_full_disk_or_a_full_spool_fails_that_upload_alone() {
    let full_disk = World::with_prelude("trap '' XFSZ; ulimit -f 4096", "").await;
    for (world, cause) in [(full_disk, "disk"), (World::start("limits.max_spool = '2MiB'").await, "max_spool")] {
        let editor = world.sign_in("editor").await;
        let upload = |length| editor.post(&format!("{ECHO}/applyEdits"), vec![b'a'; length]);
        upload(6 << 20).await.expect_error(503, "NO_ROOM").says(cause);
        for _ in 0..3 {
            upload(3 << 19).await.expect(200);
        }
    }
}

#[cfg(unix)]
#[tokio::test]
async fn running_out_of_descriptors_fails_requests_clearly_and_not_the_process() {
    let world = World::with_prelude("ulimit -n 64", "").await;
    let editor = world.sign_in("editor").await;
    let crowd =
        futures_util::future::try_join_all((0..80).map(|_| TcpStream::connect(&world.proxy.address))).await.unwrap();
    world.proxy.log_line(&["cannot accept connections"]).await;
    editor.get(COUNT_PARKS).await.expect(502).says("no free file descriptor");
    drop(crowd);
    eventually("it serves again", async || editor.get(COUNT_PARKS).await.status == 200).await;
}

#[tokio::test]
async fn beyond_max_connections_a_client_waits_its_turn() {
    let world = World::start("limits = { max_connections = 1, request_timeout = '3s' }\nworkers = 1").await;
    let mut first = TcpStream::connect(&world.proxy.address).await.unwrap();
    world.proxy.browser().get("/nowhere").await.expect(404);
    // Its turn came only when the first had timed out.
    assert_eq!(
        futures_util::FutureExt::now_or_never(tokio::io::AsyncReadExt::read(&mut first, &mut [0])).map(Result::unwrap),
        Some(0)
    );
}

#[tokio::test]
async fn a_slow_upstream_gets_504_and_an_absent_one_502() {
    let world = World::start("outbound.timeout = '2s'\nroutes.gone = { path = '/gone', upstream = 'http://127.0.0.1:1/arcgis', federated = false }").await;
    let editor = world.sign_in("editor").await;
    world.sim.switch(|switches| switches.service_fault = Fault::Hang);
    editor.get(COUNT_PARKS).await.expect_error(504, "UPSTREAM_SLOW");
    editor.post(&format!("{ECHO}/applyEdits"), "a").await.expect(504).says("outcome is unknown");
    world.sim.wait_for(|counts| counts.service_calls >= 2).await;
    assert_eq!(world.sim.counts().service_calls, 2);
    editor
        .post("/gone/rest/services/A/FeatureServer/applyEdits", "a")
        .await
        .expect_error(502, "UPSTREAM_UNREACHABLE")
        .says("Nothing was sent");
}

#[tokio::test]
async fn a_multipart_body_of_endless_delimiters_is_not_searched_over_and_over() {
    let world = World::start("").await;
    let body = format!("--b{}", "\r\n--b".repeat(2_000_000));
    let upload = world.sign_in("editor").await.post(&format!("{ECHO}/applyEdits"), body.clone());
    assert_eq!(upload.header("content-type", "multipart/form-data; boundary=b").await.json()["length"], body.len());
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn p8_an_http2_connection_keeps_nothing_of_the_replies_that_it_has_carried() {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    let (authority, sent) = (Authority::new(), AtomicU32::new(0));
    // A value that differs each time enters the connection's header table, as a date or a request's id does.
    let mock = Mock::start(move |_| {
        let id = format!("x-id: {}", sent.fetch_add(1, Relaxed));
        http_reply(200, &["content-type: image/png", &id], vec![0; 100_000])
    })
    .await;
    let (world, editor) = secure_listener(&authority, &format!("routes.gis.upstream = '{}/arcgis'", mock.origin)).await;
    let before = world.proxy.memory("VmRSS");
    let browsers: Vec<_> = (0..16).map(|_| editor.clone().over_http2(&authority)).collect();
    for browser in browsers.iter().cycle().take(80 * browsers.len()) {
        browser.get("/arcgis/rest/services/Imagery/MapServer/tile/1/2/3").await.expect(200);
    }
    let added = world.proxy.memory("VmRSS").saturating_sub(before) / MIB;
    assert!(added < 30, "16 idle connections hold {added} MiB");
}
