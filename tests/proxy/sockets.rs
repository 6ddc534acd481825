//! WebSockets.

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    time::timeout,
};

use crate::support::*;

const STREAM: &str = "/arcgis/ws/services/Vehicles/StreamServer/subscribe?token=&outSR=4326";

/// The reply's head, and the socket.
async fn handshake(world: &World, browser: &Browser, target: &str, origin: &str) -> (String, BufReader<TcpStream>) {
    let mut socket = BufReader::new(TcpStream::connect(&world.proxy.address).await.unwrap());
    let fixed = "host: a\r\nconnection: keep-alive, Upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13\r\nsec-websocket-key: dGhlIHNhbXBsZSBub25jZQ==";
    socket
        .write_all(
            format!("GET {target} HTTP/1.1\r\n{fixed}\r\norigin: {origin}\r\ncookie: {}\r\n\r\n", browser.cookies())
                .as_bytes(),
        )
        .await
        .unwrap();
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert!(socket.read_line(&mut head).await.unwrap() > 0);
    }
    (head, socket)
}

async fn read_until(socket: &mut BufReader<TcpStream>, words: &str) {
    let mut all = Vec::new();
    while !String::from_utf8_lossy(&all).contains(words) {
        assert!(timeout(MAX_WAIT, socket.read_buf(&mut all)).await.unwrap().unwrap() > 0);
    }
}

#[tokio::test]
async fn a_stream_is_healed_checked_for_its_origin_and_closed_with_the_session() {
    let world = World::start("").await;
    let editor = world.sign_in("editor").await;
    assert!(handshake(&world, &editor, STREAM, "https://evil.example").await.0.starts_with("HTTP/1.1 403"));

    world.sim.expire_tokens();
    let (head, mut socket) = handshake(&world, &editor, STREAM, &world.proxy.public_url).await;
    assert!(head.starts_with("HTTP/1.1 101") && head.contains("s3pPLMBiTxaQ9kYGzzhZRbK+xOo="), "{head}");
    read_until(&mut socket, "geometry").await;
    let filter = br#"{"filter":{"where":"speed > 9"}}"#;
    socket.write_all(&[&[0x81, 0x80 | filter.len() as u8, 0, 0, 0, 0], &filter[..]].concat()).await.unwrap();
    read_until(&mut socket, "speed > 9").await;

    editor.post("/_auth/logout", "").await.expect(200);
    let _ = timeout(MAX_WAIT, socket.read_to_end(&mut Vec::new())).await.expect("the socket closes");
    world.sim.wait_for(|counts| counts.open_sockets == 0).await;
}

#[tokio::test]
async fn the_frontends_own_socket_passes_and_an_unasked_upgrade_does_not() {
    let app = Mock::start(|request| match request.target() {
        "/inside" => b"echo from inside".into(),
        _ => b"HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n".into(),
    })
    .await;
    let world = World::start(&format!("frontend.upstream = '{}'", app.origin)).await;
    let editor = world.sign_in("editor").await;
    let (head, mut socket) = handshake(&world, &editor, "/live", &world.proxy.public_url).await;
    assert!(head.starts_with("HTTP/1.1 101") && app.last().header("x-forwarded-user") == "editor", "{head}");
    socket.write_all(b"SAY /inside NOW\r\n\r\n").await.unwrap();
    read_until(&mut socket, "echo from inside").await;
    editor.get("/live").await.expect(502);
}

#[cfg(unix)]
#[tokio::test]
async fn a_reload_that_shuts_someone_out_closes_their_socket() {
    let public = "routes.gis = { credential = 'app', access = 'public' }
        credentials.app = { kind = 'app', client_id = '{client_id}', client_secret = '{client_secret}' }";
    let renamed = "routes.gis = '-'
        routes.new = { path = '/arcgis', upstream = '{server}', federated = false, allow.users = ['planner'] }";
    let inner = "routes.inner = { path = '/arcgis/ws/services/Vehicles', upstream = '{server}/ws/services/Vehicles', \
        federated = false, allow.users = ['planner'] }";
    let removed = "routes.gis.path = '/elsewhere'";
    for (before, after) in [(public, ""), ("", renamed), ("", inner), ("", removed)] {
        let world = World::start(before).await;
        let (head, mut socket) =
            handshake(&world, &world.sign_in("editor").await, STREAM, &world.proxy.public_url).await;
        assert!(head.starts_with("HTTP/1.1 101"), "{head}");
        world.reload(after).await;
        let _ = timeout(MAX_WAIT, socket.read_to_end(&mut Vec::new())).await.expect("the socket is closed");
    }
}

#[tokio::test]
async fn p8_one_persons_sockets_leave_connections_for_others() {
    let world = World::start("limits.max_connections = 12").await;
    let (editor, viewer) = (world.sign_in("editor").await, world.sign_in("viewer").await);
    let mut open = Vec::new();
    for _ in 0..7 {
        open.push(handshake(&world, &viewer, STREAM, &world.proxy.public_url).await);
    }
    assert!(open[5].0.starts_with("HTTP/1.1 101") && open[6].0.starts_with("HTTP/1.1 503"));
    assert!(handshake(&world, &editor, STREAM, &world.proxy.public_url).await.0.starts_with("HTTP/1.1 101"));
}
